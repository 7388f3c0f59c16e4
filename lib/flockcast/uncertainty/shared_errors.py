"""Replay the held-out errors under the conditions of many past origins.

Series that move together make a validation window one draw, however many they are: a Christmas, or a
calm month. The track records show two things at every past origin: the error that all series shared,
and how large their own errors were. So the ensemble's own errors are scaled to each origin, and that
origin's shared error is added.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from flockcast.core.arrays import Array, mean_of_finite, median_of_finite

_LARGEST_OWN = 4.0  # In usual errors. A wild series must not pass for a rough period.
_SIZE_NOISE = 0.7  # The variance of the log of one absolute error's mean, times their number.
_CARRIED_OVER = 0.8  # How much of a rough period for the simple forecaster is one for the ensemble.
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly, and follow no cycle of the origins.
_PRIOR_DRAWS = 3
_MOST_CELLS = 400_000
_PRIOR_WINDOWS = 5.0


class _Conditions(NamedTuple):
    """[origins, horizon], NaN where unknown."""

    shared: Array
    log_sizes: Array
    counts: Array

    @classmethod
    def of(cls, errors: list[Array]) -> "_Conditions":
        """Each of `errors` is [series, horizon], from one origin."""
        shared = np.array([median_of_finite(one, axis=0) for one in errors])
        own = (
            np.minimum(np.abs(one - middle), _LARGEST_OWN)
            for one, middle in zip(errors, shared, strict=True)
        )
        sizes = [mean_of_finite(one, axis=0) for one in own]
        counts = np.array([np.isfinite(one).sum(axis=0) for one in errors])
        return cls(shared, np.log(np.array(sizes) + 0.05), counts)


class Replay(NamedTuple):
    own: Array
    """[n, horizon] the ensemble's errors without what they share, as in a period of usual roughness."""
    shared: Array
    """[origins, horizon]"""
    sizes: Array
    """[origins, horizon] each origin's own errors over the usual ones."""

    @classmethod
    def of(cls, ratios: Array, units: Array, replays: Array, windows: Array) -> "Replay":
        """`ratios` are held-out errors over their spread, and `units` the track records' over the same.

        `replays` are those of `TrackRecord`, and `windows` [n] number each series' validation window.
        """
        unit = np.nan_to_num(median_of_finite(units, axis=0), nan=1)
        replays, places = replays.astype(np.float32), np.unique(windows, return_inverse=True)[1]
        rows = [places == at for at in range(places.max() + 1)]
        ensemble, simple = (
            _Conditions.of([one[own] for own in rows]) for one in (ratios, replays[:, 0])
        )
        past = _Conditions.of(list(replays[rows[0], 1:].transpose(1, 0, 2)))
        # An origin that most series do not reach back to tells of few, and so does a last step.
        known = past.counts >= max(0.5 * past.counts.max(), 1)
        past, simple = _without_skew(replays[rows[0], 1:], past, simple)
        sizes = np.exp(_CARRIED_OVER * _roughness(simple, past, known))
        own = (ratios - ensemble.shared[places]) / sizes[places]
        scale = unit * _shared_scale(ensemble.shared / unit, simple.shared, past.shared[known])
        shared = np.where(known, past.shared * scale, np.nan)
        shared = np.vstack([ensemble.shared, shared])
        steps = np.isfinite(shared).sum(axis=1)
        kept = steps > steps.max() / 2
        kept[: len(rows)] = True
        shared = np.where(np.isnan(shared), np.nan_to_num(ensemble.shared[0]), shared)
        return cls(own, shared[kept], sizes[kept])

    def errors(self) -> tuple[Array, Array]:
        """Return [m] series, and [m, horizon] their errors at some origins. A shock may as well have either sign."""
        (count, horizon), origins = self.own.shape, len(self.shared)
        copies = int(np.clip(_MOST_CELLS // (count * horizon), 2, 2 * origins))
        series = np.repeat(np.arange(count), copies)
        signs, chosen = np.divmod(np.arange(len(series)) % (2 * origins), origins)
        # A few draws leave their own size in doubt, which Student's t allows for.
        freedom, shares = (
            _PRIOR_DRAWS + origins / 2,
            (np.arange(len(series)) + 0.5) * _GOLDEN_RATIO % 1,
        )
        scales = np.sqrt(freedom / chdtri(freedom, np.linspace(0.02, 0.98, 49)))[
            (shares * 49).astype(int)
        ]
        shocks = self.shared[chosen] * ((1 - 2 * signs) * scales)[:, None]
        return series, self.own[series] * self.sizes[chosen] + shocks


def _without_skew(replays: Array, *conditions: _Conditions) -> Iterator[_Conditions]:
    """Skewed errors have a median away from their mean at every origin. That is no shock."""
    errors = np.clip(replays[np.isfinite(replays)], -_LARGEST_OWN, _LARGEST_OWN)
    offset = np.median(errors) - errors.mean() if len(errors) else 0.0
    return (one._replace(shared=one.shared - offset) for one in conditions)


def _roughness(held_out: _Conditions, past: _Conditions, known: Array) -> Array:
    """Return [windows + origins, horizon] the log of each one's own errors over the usual, less what is chance."""
    logs = np.vstack([held_out.log_sizes, np.where(known, past.log_sizes, np.nan)])
    logs -= mean_of_finite(logs, axis=0)
    noise = _SIZE_NOISE / np.maximum(np.vstack([held_out.counts, past.counts]) - 1, 1e-3)
    signal = np.fmax(mean_of_finite(logs**2 - noise), 0)
    logs = np.nan_to_num(logs)
    return logs * signal / (signal + noise)


def _shared_scale(ensemble: Array, simple: Array, past: Array) -> float:
    """Return the ensemble's shared error over the simple forecaster's, from [windows, horizon] of each.

    The windows show that only once or twice, and a shock surprises all forecasters much alike.
    """
    both = np.isfinite(ensemble + simple)
    if not (both.any() and past.any()):
        return 1.0
    prior = _PRIOR_WINDOWS * np.mean(past**2)
    own, other = (len(both) * np.mean(one[both] ** 2) + prior for one in (ensemble, simple))
    return float(np.sqrt(own / other))
