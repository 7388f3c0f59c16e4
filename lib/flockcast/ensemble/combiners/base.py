"""The interface that a combiner implements, what it is given, and the combiners that YAML can name."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from flockcast.core.arrays import Array, Arrays, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.metrics import bounded_scale
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Registry, Spec
from flockcast.ensemble.bands.spread import Situation
from flockcast.ensemble.bands.track_record import TrackRecord
from flockcast.history.survival import Doubt
from flockcast.task import Task

MANY_WINDOWS = 4  # So many show which members make up for each other's errors.


@dataclass(frozen=True)
class MemberForecasts(Arrays):
    """The members' forecasts for `n` series, and what is needed to judge and merge them."""

    forecasts: Array
    """[n, members, horizon], NaN where a member gave none."""
    actual: Array
    """[n, horizon] held-out values, NaN where unknown."""
    hashes: Array
    intermittent: Array
    whole: Array
    """[n] true where every observed value is a whole number."""
    size: Array
    """[n] the recent mean absolute value, above 0."""
    noise: Array
    """[n] the recent mean absolute change."""
    lowest: Array
    """[n] the least that a forecast may be: 0, or minus infinity."""
    features: Array
    """[n, any] what the combiner asked for in `features_of`."""
    deviation: Array
    """[n] the recent standard deviation."""
    density: Array
    """[n] the recent share of values that are not 0."""
    levels: Array
    """[n] the level in the hierarchy: 0 for a series."""
    origins: Array
    """[n] the period of the first forecast."""
    closed: Array
    """[n, horizon] true where the forecast and its bounds are exactly 0."""
    spread: Array
    """[n, horizon] half the width of the 80% band of a member that gives one, or NaN."""
    localisation: Array
    """[n, members, 1 + partitions] held-out errors of the model of all series, and then of the series' clusters'."""
    lengths: Array
    events: Array
    """[n, horizon] the size of the events, as a share of the level."""
    track: TrackRecord
    doubt: Doubt
    """Members forecast its first outcome."""
    naive: Array
    """[n, horizon] the last season, repeated."""
    windows: Array
    """[n] which validation window the row is from, the latest being 0."""

    @property
    def has_many_windows(self) -> bool:
        return len(np.unique(self.windows)) >= MANY_WINDOWS

    def situation(self, combined: Array) -> Situation:
        """Return what the intervals around [n, horizon] `combined` forecasts depend on."""
        distances = mean_of_finite(np.abs(self.forecasts - combined[:, None]), axis=1)
        derived = {
            "forecasts": combined,
            "disagreement": np.nan_to_num(distances),
            "own_band": self.spread,
            "non_negative": self.lowest == 0,
        }
        return Situation(
            **{
                field.name: getattr(self, field.name)
                for field in fields(Situation)
                if field.name not in derived
            },
            **derived,
        )

    def completed(self) -> Array:
        """Return the forecasts with each absent member replaced by the mean of the others."""
        others = mean_of_finite(self.forecasts, axis=1)[:, None, :]
        return np.where(np.isnan(self.forecasts), others, self.forecasts)

    def scale(self) -> Array:
        """Return [n, 1] what errors are divided by: the mean size of history and held-out values."""
        return (self.size + mean_of_finite(np.abs(self.actual), axis=1))[:, None] / 2

    def squared_scale(self) -> Array:
        """Return [n, 1] what errors are divided by before they are squared.

        A scale that grows with the held-out values favours low forecasts, so this one depends on
        them only where all members are far off.
        """
        consensus = mean_of_finite(self.forecasts, axis=1)
        return bounded_scale(np.hypot(self.size, self.deviation), consensus - self.actual)[:, None]

    def squared_error(self, forecasts: Array, benchmark: Array) -> float:
        """Return the sum of the scaled squared errors, over the benchmark's for the same values."""
        errors, benchmark_errors = (
            ((paths - self.actual) / self.squared_scale()) ** 2 for paths in (forecasts, benchmark)
        )
        both = np.isfinite(errors + benchmark_errors)
        return (
            float(errors[both].sum() / benchmark_errors[both].sum())
            if benchmark_errors[both].any()
            else np.nan
        )

    def error(self, forecasts: Array) -> float:
        """Return the mean over series of the mean absolute error, in percent of the series' size."""
        errors = mean_of_finite(np.abs(forecasts - self.actual) / self.scale(), axis=1)
        return 100 * float(mean_of_finite(errors))


class Combiner(Spec):
    method: str

    def favouring(self, priors: Sequence[float]) -> "Combiner":
        """Return the combiner to fit, given a prior weight for each member. Most combiners ignore them."""
        return self

    def features_of(self, batch: Batch, task: Task) -> Array:
        """Return [n, any] features, if the combiner uses some."""
        return np.empty((len(batch), 0))

    def fit(self, members: MemberForecasts, task: Task) -> Parameters:
        """Learn from forecasts of held-out values. There may be none."""
        return {}

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        """Return [n, horizon]. Every series has a forecast of at least one member."""
        raise NotImplementedError

    def weights(self, parameters: Parameters, members: MemberForecasts) -> Array:
        """Return [n, members] how much each member counts, for reporting."""
        present = np.isfinite(members.forecasts[:, :, 0])
        return present / present.sum(axis=1, keepdims=True)


class WeightedMean(Combiner):
    """Weights that sum to one over the members that gave a forecast."""

    def preferences(self, parameters: Parameters, members: MemberForecasts) -> Array:
        """Return [n, members] positive numbers in proportion to the weights."""
        raise NotImplementedError

    def weights(self, parameters: Parameters, members: MemberForecasts) -> Array:
        weights = self.preferences(parameters, members) * np.isfinite(members.forecasts[:, :, 0])
        return weights / weights.sum(axis=1, keepdims=True)

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        weights = self.weights(parameters, members)
        return (weights[:, :, None] * np.nan_to_num(members.forecasts)).sum(axis=1)


COMBINERS = Registry(
    "flockcast.ensemble.combiners",
    "method",
    {
        "mean": "averages:Mean",
        "median": "averages:Median",
        "weighted": "averages:Weighted",
        "stacking": "stacking:Stacking",
        "fforma": "fforma:Fforma",
    },
)
