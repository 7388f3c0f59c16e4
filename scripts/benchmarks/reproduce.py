"""Reproduce the papers' tables on one core, without Spark.

    python scripts/benchmarks/reproduce.py DATA --results reproduction.jsonl --only table4/cif

Experiments that the results file already holds are skipped, so a run can be continued.
"""

import re
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmark_sets import BenchmarkSet, append_result, markdown, saved_results
from flockcast.commands.simulate import Simulation
from flockcast.config.loading import load_settings
from flockcast.config.settings import Settings
from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.metrics import mean_size, naive_error, point_errors
from flockcast.core.panel import MemoryPanel
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.task import Task
from paper_rows import Experiment, experiments

_SIMULATED = {"series": 100, "length": 240}
_REPEATS, _SIMULATED_HORIZON = 5, 12


def _problems(
    data: Path, experiment: Experiment, seed: int
) -> Iterator[tuple[Settings, Task, list[tuple[Batch, Array]], MemoryPanel]]:
    """Yield what to fit, on which panel, and the histories and test values to score it on."""
    if experiment.table == "simulation":
        settings = load_settings({"horizon": _SIMULATED_HORIZON, **experiment.options})
        for repeat in range(_REPEATS):
            simulation = Simulation.model_validate(
                {"process": experiment.sets, "seed": repeat, **_SIMULATED}
            )
            whole = Batch.of([simulation.generate(at) for at in range(simulation.series)])
            batch = whole.hold_out(settings.horizon)
            yield settings, Task(settings.horizon), [(batch, batch.actual)], MemoryPanel(batch)
        return
    packed = []
    for name in experiment.sets:
        one = BenchmarkSet.open(data, name)
        settings = one.settings(experiment.overrides, seed=seed, **experiment.options)
        panel, task, actual = one.pack(settings, "test")
        packed.append((settings, task, [(panel.batch, actual)]))
    if experiment.pooled:
        packed = [(*packed[0][:2], [part for _, _, parts in packed for part in parts])]
    for settings, task, parts in packed:
        yield settings, task, parts, MemoryPanel.of(batch for batch, _ in parts)


def _run(data: Path, experiment: Experiment, seed: int) -> list[float]:
    errors: list[list[Array]] = [[] for _ in experiment.figures]
    for settings, task, parts, panel in _problems(data, experiment, seed):
        ensemble, names = settings.ensemble, list(settings.members)
        if ensemble.combiner.method == "mean":  # Validation would serve the intervals alone.
            ensemble = ensemble.model_copy(
                update={"validation": ensemble.validation.model_copy(update={"series": 1})}
            )
        fitted = FittedEnsemble.on(panel, ensemble, task)
        for batch, actual in parts:
            outcome = fitted.forecast(replace(batch, actual=batch.actual[:, :0]), ())
            scales = naive_error(batch, task.season_length), mean_size(batch)
            for found, figure in zip(errors, experiment.figures, strict=True):
                chosen = mean_of_finite(
                    outcome.members[:, [names.index(one) for one in figure.members]], axis=1
                )
                # A series that the chosen members left out counts with the ensemble's forecast.
                forecasts = np.where(np.isnan(chosen), outcome.forecasts, chosen)[
                    :, : actual.shape[1]
                ]
                found.append(point_errors(forecasts, actual, *scales)[figure.metric])
    return [float(mean_of_finite(np.concatenate(found))) for found in errors]


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--results", type=Path, default="reproduction.jsonl", show_default=True)
@click.option(
    "--only", multiple=True, default=[""], help="A pattern for table/set/row; repeatable."
)
@click.option("--seeds", default=1, show_default=True, help="Report the mean over so many.")
def main(data: Path, results: Path, only: list[str], seeds: int) -> None:
    for experiment in (
        one for pattern in only for one in experiments() if re.search(pattern, one.name)
    ):
        if all(saved["name"] != experiment.name for saved in saved_results(results)):
            click.echo(experiment.name, err=True)
            started = time.process_time()
            with threadpool_limits(1):
                figures = np.mean(
                    [_run(data, experiment, seed) for seed in range(seeds)], axis=0
                ).tolist()
            append_result(
                results,
                {
                    "name": experiment.name,
                    "figures": figures,
                    "seconds": (time.process_time() - started) / seeds,
                },
            )
    saved = {one["name"]: one for one in saved_results(results)}
    rows = [["table", "data", "row", "metric", "ours", "paper", "CPU s"]]
    for experiment in filter(lambda one: one.name in saved, experiments()):
        result = saved[experiment.name]
        for figure, ours in zip(experiment.figures, result["figures"], strict=True):
            cells = [
                figure.name,
                figure.metric,
                f"{ours:.4g}",
                str(figure.paper or ""),
                f"{result['seconds']:.0f}",
            ]
            rows.append([experiment.table, "+".join(experiment.sets), *cells])
    click.echo(markdown(rows))


if __name__ == "__main__":
    main()
