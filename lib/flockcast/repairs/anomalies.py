"""Unusual past values: what is far from the running median, once seasons and events are taken out."""

from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.compiled import compiled
from flockcast.repairs.remainder import Remainder, median_between, quantile_by

SPIKE, DIP, LEVEL_SHIFT, STOCK_OUT = 1, 2, 3, 4
KINDS = ("", "spike", "dip", "level_shift", "stock_out")
_LISTED = 4.0  # In standard deviations.
_SHIFT = 5.0  # The same for a level shift, which changes a forecast more than a spike does.
_FEWEST_SALES = 5  # Fewer do not show a sparse item's usual sale.
_SMALL_COUNT = 30  # Below it, a count's noise is mostly chance.
_ABRUPT = 0.6  # The share of a level shift that must come in one step. Anything slower is a trend.
_COUNT_NOISE = 0.1  # Whole numbers that vary less than this are no random counts.
_LASTING = 3  # Fewer values at a new level may be a surge.
_RARE_SALE = 6.0  # A sparse item's spike is so many times its usual sale.


class Anomalies(NamedTuple):
    """[N] for each value of the history. `expected` is on the regression's scale."""

    kinds: Array
    expected: Array
    scores: Array
    jumps: Array
    """At a level shift, its size on the regression's scale."""


def find_anomalies(remainder: Remainder) -> Anomalies:
    found = _with_level_shifts(_spikes_and_dips(remainder), remainder)
    size = len(remainder.batch.values)
    everywhere = Anomalies(np.zeros(size, np.int8), *np.zeros((3, size)))
    for column, values in zip(everywhere, found._replace(scores=np.abs(found.scores)), strict=True):
        column[remainder.used] = values
    return everywhere


def _spikes_and_dips(remainder: Remainder) -> Anomalies:
    """Return an entry per used value."""
    scores = _scores(remainder)
    # As with Student's t: few values leave the deviation in doubt.
    odd = np.abs(scores) > _LISTED * (1 + 4 / remainder.counts[remainder.owners])
    kinds = np.where(scores > 0, SPIKE, DIP) * (odd & remainder.judged & ~_usual_sales(remainder))
    return Anomalies(kinds, remainder.level + remainder.explained, scores, np.zeros(len(kinds)))


def _with_level_shifts(found: Anomalies, remainder: Remainder) -> Anomalies:
    """The first values at a new level are no spikes or dips."""
    offsets, reach, (kinds, expected, scores, _) = remainder.offsets, remainder.reach, found
    jumps = _jumps(remainder.values, offsets, reach, remainder.least_step(_SHIFT))
    for at in np.flatnonzero(jumps):
        kinds[at : at + _LASTING], kinds[at] = 0, LEVEL_SHIFT
        end = offsets[remainder.owners[at] + 1]
        if end - at <= reach:  # The median has not caught up yet.
            kinds[at + 1 : end] = 0
        after = remainder.values[at : at + _LASTING].mean()
        expected[at] = after - jumps[at] + remainder.explained[at]
        scores[at] = jumps[at] / remainder.spread[at]
    return Anomalies(kinds, expected, scores, jumps)


def _scores(remainder: Remainder) -> Array:
    """Return each value's distance from the level, in deviations. A small count varies by its root at least."""
    batch, units = remainder.batch, remainder.expected_units
    scores = (remainder.values - remainder.level) / remainder.spread
    whole = batch.reduce(np.add, batch.observed & (batch.values % 1 != 0)) == 0
    counts = (whole & remainder.scale.logged & (remainder.noise > _COUNT_NOISE))[remainder.owners]
    # Anscombe's transform gives a Poisson count a deviation of 1.
    roots = 2 * (
        np.sqrt(np.abs(batch.values[remainder.used]) + 0.375) - np.sqrt(np.abs(units) + 0.375)
    )
    return np.where(
        counts & (units < _SMALL_COUNT), np.clip(scores, -np.abs(roots), np.abs(roots)), scores
    )


def _usual_sales(remainder: Remainder) -> Array:
    """Mark the values of sparse series that are of the size that their sales have."""
    owners, values = remainder.owners, remainder.batch.values[remainder.used]
    sparse = remainder.scale.sparse[owners]
    sold = sparse & (values > 0)
    sales = np.bincount(owners[sold], minlength=len(remainder.batch))
    usual = np.where(
        sales >= _FEWEST_SALES, quantile_by(values[sold], offsets_of(sales), 0.75), np.inf
    )
    return sparse & (values < _RARE_SALE * np.maximum(usual[owners], remainder.expected_units))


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
            before = median_between(values, at - reach, at, ordered)
            jump = median_between(values, at, min(at + reach, end), ordered) - before
            if abs(jump) < least[at] or step / jump < _ABRUPT:
                continue
            strays = 0
            for other in range(at - reach, end):
                if ((values[other] - before) / jump > 0.5) != (other >= at):
                    strays += reach if -_LASTING <= other - at < _LASTING else 1
            if strays <= reach // 4:
                out[at] = jump
    return out
