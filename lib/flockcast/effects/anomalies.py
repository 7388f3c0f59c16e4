"""Unusual past values: what is far from the running median, once seasons and events are taken out."""

from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.compiled import compiled, helper
from flockcast.effects.design import Design
from flockcast.task import Task

SPIKE, DIP, LEVEL_SHIFT = 1, 2, 3
KINDS = ("", "spike", "dip", "level_shift")
_LISTED = 4.0  # In standard deviations.
_SHIFT = 5.0
_FEWEST_VALUES = 10
_LASTING = 3  # Fewer values at a new level may be a surge.
_RARE_SALE = 6.0  # A sparse item's spike is so many times its usual sale.


class Anomalies(NamedTuple):
    """[N] for each value of the history. `expected` is on the regression's scale."""

    kinds: Array
    expected: Array
    scores: Array
    jumps: Array
    """At a level shift, its size on the regression's scale."""


def find_anomalies(design: Design, explained: Array, noise: Array, task: Task) -> Anomalies:
    """`explained` [N] is all that the regression accounts for, except the level."""
    batch, scale, past = design.batch, design.scale, design.rows.past
    used = np.flatnonzero(design.weights[past] > 0)
    owners, counts = batch.owners[used], np.bincount(batch.owners[used], minlength=len(batch))
    offsets, rest = offsets_of(counts), (design.targets[past] - explained)[used]
    reach = 14 if task.season_length in (5, 6, 7, 24, 48) else 6 if task.season_length > 24 else 4
    level = _running_median(rest, offsets, reach)
    misses, changes = rest - level, np.diff(rest, prepend=0)
    steady = np.max(
        [
            quantile_by(np.abs(changes), offsets, 0.5) / 0.954,
            quantile_by(np.abs(misses), offsets, 0.9) / 1.645,
            np.full(len(batch), 0.005),
        ],
        axis=0,
    )
    # Seasons fit some of the noise, which the regression's own estimate allows for. But a shift inflates that.
    deviation, expected = np.maximum(steady, noise), level + explained[used]
    # In logs, small values vary more. A count varies by its root at least.
    units = scale.restore(expected, owners)
    relative = np.sqrt(np.clip(scale.sizes[owners] / np.maximum(units, 1e-300), 1, 100))
    spread = deviation[owners] * np.where(scale.logged[owners], relative, 1)
    scores = misses / spread
    whole = batch.reduce(np.add, batch.observed & (batch.values % 1 != 0)) == 0
    roots = 2 * (np.sqrt(np.abs(batch.values[used]) + 0.375) - np.sqrt(np.abs(units) + 0.375))
    small = (whole & scale.logged)[owners] & (units < 30) & (deviation[owners] > 0.1)
    scores = np.where(small, np.clip(scores, -np.abs(roots), np.abs(roots)), scores)

    sold = scale.sparse[owners] & (batch.values[used] > 0)
    sales = np.bincount(owners[sold], minlength=len(batch))
    usual = np.where(
        sales >= 5, quantile_by(batch.values[used][sold], offsets_of(sales), 0.75), np.inf
    )
    ordinary = scale.sparse[owners] & (
        batch.values[used] < _RARE_SALE * np.maximum(usual[owners], units)
    )
    judged = (counts >= _FEWEST_VALUES)[owners]
    limit = _LISTED * (
        1 + 4 / counts[owners]
    )  # As with Student's t: few values leave the deviation in doubt.
    kinds = np.where(scores > 0, SPIKE, DIP) * ((np.abs(scores) > limit) & judged & ~ordinary)

    jumps = _jumps(
        rest,
        offsets,
        reach,
        np.where(
            judged & ~scale.sparse[owners],
            _SHIFT * spread * np.minimum(1.3 * steady / deviation, 1)[owners],
            np.inf,
        ),
    )
    for at in np.flatnonzero(jumps):
        kinds[at : at + _LASTING], kinds[at] = 0, LEVEL_SHIFT
        if offsets[owners[at] + 1] - at <= reach:  # The median has not caught up yet.
            kinds[at + 1 : offsets[owners[at] + 1]] = 0
        expected[at] = rest[at : at + _LASTING].mean() - jumps[at] + explained[used[at]]
        scores[at] = jumps[at] / spread[at]
    found = Anomalies(np.zeros(len(batch.values), np.int8), *np.zeros((3, len(batch.values))))
    for column, values in zip(found, (kinds, expected, np.abs(scores), jumps), strict=True):
        column[used] = values
    return found


def quantile_by(values: Array, offsets: Array, share: float) -> Array:
    """Return [n] a quantile of each run of non-negative values, to single precision. 0 if it is empty."""
    counts = np.diff(offsets)
    bits = np.minimum(values, 1e38).astype(np.float32).view(np.int32)
    ordered = np.append(np.sort(np.repeat(np.arange(len(counts)) << 32, counts) | bits), 0)
    chosen = ordered[np.where(counts > 0, offsets[:-1] + (share * (counts - 1)).astype(int), -1)]
    return chosen.astype(np.int32).view(np.float32).astype(float)


@helper
def _median(values: Array, first: int, end: int, ordered: Array) -> float:
    for count in range(end - first):
        value, place = values[first + count], count
        while place and ordered[place - 1] > value:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = value
    return float(ordered[(end - first - 1) // 2] + ordered[(end - first) // 2]) / 2


@compiled
def _running_median(values: Array, offsets: Array, reach: int) -> Array:
    out, ordered = np.zeros(len(values)), np.zeros(2 * reach + 1)
    for one in range(len(offsets) - 1):
        count, first, end = 0, offsets[one], offsets[one + 1]
        for at in range(first - reach, end):
            if at - reach > first:
                place = 0
                while place < count - 1 and ordered[place] != values[at - reach - 1]:
                    place += 1
                count -= 1
                for later in range(place, count):
                    ordered[later] = ordered[later + 1]
            if at + reach < end:
                place = count
                while place and ordered[place - 1] > values[at + reach]:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = values[at + reach]
                count += 1
            if at >= first:
                out[at] = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return out


@compiled
def _jumps(values: Array, offsets: Array, reach: int, least: Array) -> Array:
    """Return the size of each step that is abrupt, and that parts the values around it cleanly."""
    out, ordered = np.zeros(len(values)), np.zeros(2 * reach)
    for one in range(len(offsets) - 1):
        for at in range(offsets[one] + reach, offsets[one + 1] - _LASTING + 1):
            step = values[at] - values[at - 1]
            if abs(step) < least[at] / 2:
                continue
            end = min(at + 2 * reach, offsets[one + 1])
            before = _median(values, at - reach, at, ordered)
            jump = _median(values, at, min(at + reach, end), ordered) - before
            if abs(jump) < least[at] or step / jump < 0.6:
                continue
            strays = 0
            for other in range(at - reach, end):
                if ((values[other] - before) / jump > 0.5) != (other >= at):
                    strays += reach if -_LASTING <= other - at < _LASTING else 1
            if strays <= reach // 4:
                out[at] = jump
    return out
