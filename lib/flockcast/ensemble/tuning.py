"""Choose members' options on a held-out horizon of a sample (Godahewa et al. 2021, section 4.3).

The paper holds out the last horizon. We take the one before validation's windows: options that were
chosen on those would make the errors look smaller there, and the bands too narrow.
"""

import time
from functools import partial
from typing import Any

import numpy as np

from flockcast.core.arrays import has_values
from flockcast.core.batch import Batch
from flockcast.core.metrics import selection_error
from flockcast.core.panel import Panel
from flockcast.ensemble.definition import Ensemble, Member
from flockcast.ensemble.global_models import eligible
from flockcast.ensemble.training import for_training
from flockcast.ensemble.validation import before_window, window_backs
from flockcast.errors import RunError
from flockcast.models.base import LocalModel, TooShort, reason_of
from flockcast.task import Task

# Fixed, so that the result does not depend on the size of the cluster.
_TRIALS_AT_ONCE = 4
_FEWEST_SERIES, _MOST_SERIES = 20, 1000  # Enough to rank trials, and few enough to keep them cheap.
_WORST = 200.0  # The error of a trial without a forecast: the most that `selection_error` gives.


def tuned(panel: Panel, ensemble: Ensemble, task: Task) -> Ensemble:
    """Return the ensemble with every open option settled."""
    members = dict(ensemble.members)
    for number, (name, member) in enumerate(ensemble.members.items()):
        grid = member.model.option_grid(task, panel.size.values / max(panel.size.series, 1))
        if len(grid) == 1 and not member.tuning:
            member = member.with_options(grid[0])
        elif grid or member.tuning:
            sample = _tuning_sample(panel, f"tuning_{number}", member, ensemble, task)
            try:
                member = _settled(member, grid, sample, task)
            except RunError as error:
                raise RunError(f"Member {name!r} could not be tuned: {error}.") from None
        members[name] = member
    return ensemble.model_copy(update={"members": members})


def _tuning_sample(
    panel: Panel, name: str, member: Member, ensemble: Ensemble, task: Task
) -> Panel:
    """Return a sample of the member's series, with the horizon before validation held out."""
    series = _sample_size(member, panel.size.series)
    cut = partial(_before_validation, back=window_backs(panel.size, ensemble, task)[-1], task=task)
    prepare = partial(_held_out, member=member, ensemble=ensemble, task=task)
    return panel.earlier(name, cut, prepare, panel.size.share(series, 1000 * series))


def _sample_size(member: Member, series: int) -> int:
    """Return about as many series as one of the member's models will be trained on."""
    if isinstance(member.model, LocalModel):
        return member.model.trial_series
    models = member.grouping.most_clusters if member.grouping else 1
    return min(max(series // models, _FEWEST_SERIES), _MOST_SERIES)


def _before_validation(batch: Batch, back: int, task: Task) -> Batch:
    return before_window(batch, back, task).hold_out(task.horizon)


def _held_out(batch: Batch, member: Member, ensemble: Ensemble, task: Task) -> Batch:
    batch = batch.take(eligible(member, batch, task))
    batch = for_training(batch, ensemble, task).tail(member.model.history(task))
    return batch.take(has_values(batch.actual))


def _settled(member: Member, grid: list[dict[str, Any]], sample: Panel, task: Task) -> Member:
    """Choose from the model's own grid, and then search with that choice."""
    if grid:
        best = grid[int(np.argmin(_errors(sample, member, grid, task))) if grid[1:] else 0]
        member = member.with_options(best).model_copy(update={"tuning": member.tuning})
    return member.with_options(_search(sample, member, task)) if member.tuning else member


def _search(sample: Panel, member: Member, task: Task) -> dict[str, Any]:
    import optuna

    assert member.tuning
    if not sample.summarise(len):
        return {}
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    kinds: dict[type, Any] = {
        int: optuna.distributions.IntDistribution,
        float: optuna.distributions.FloatDistribution,
    }
    space = {
        name: kinds[type(low)](low, high) for name, (low, high) in member.search_ranges.items()
    }
    sampler = optuna.samplers.TPESampler(
        seed=task.seed % 2**32, n_startup_trials=2 * _TRIALS_AT_ONCE
    )
    study = optuna.create_study(sampler=sampler)
    deadline = time.monotonic() + (member.tuning.seconds or np.inf)
    for done in range(0, member.tuning.trials, _TRIALS_AT_ONCE):
        trials = [
            study.ask(space) for _ in range(min(_TRIALS_AT_ONCE, member.tuning.trials - done))
        ]
        errors = _errors(sample, member, [trial.params for trial in trials], task)
        for trial, error in zip(trials, errors, strict=True):
            study.tell(trial, error)
        if time.monotonic() > deadline:
            break
    return study.best_params


def _errors(sample: Panel, member: Member, trials: list[dict[str, Any]], task: Task) -> list[float]:
    """Run each trial as a task of its own, and return their mean errors."""
    members, keys = [member.with_options(options) for options in trials], range(len(trials))
    results = sample.gather(
        keys,
        lambda batch: dict.fromkeys(keys, batch),
        lambda trial, batch: _error(members[trial], batch, task),
    )
    for reason in results.values():
        if isinstance(reason, str):
            raise RunError(reason)
    return [float(results.get(trial, _WORST)) for trial in keys]


def _error(member: Member, batch: Batch, task: Task) -> float | str:
    """Return the mean error of one trial, or the reason why it failed."""
    try:
        with np.errstate(all="ignore"):
            if isinstance(member.model, LocalModel):
                forecasts = member.model.forecast(batch, task).values
            else:
                parameters = member.global_model.fit(batch, task, task.seed % 2**31, None)
                forecasts = member.global_model.predict(parameters, batch, task)
            return float(
                np.nan_to_num(selection_error(forecasts, batch, task.loss), nan=_WORST).mean()
            )
    except TooShort:
        return _WORST
    except Exception as error:
        return reason_of(error)
