"""From sales to demand, where the input says for what share of each period an item was in stock.

A period's demand is its sales plus the sales that were lost while the shelf was empty. Lost sales
follow the series' rate: its sales per time in stock, in nearby periods and at that place in the season.
That estimate stays unbiased when shelves empty because a day was good. Dividing the sales by the
share in stock, or dropping the day, would not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch, Timeline
from flockcast.core.compiled import compiled
from flockcast.core.keys import murmur
from flockcast.input.siblings import unit_of
from flockcast.task import Task

# The level weighs nearby periods by a half-life, counted in time in stock. It is two seasons in data
# finer than weekly, and at least five periods, so that no single period sets the level.
_HALF_LIFE_UNITS, _LEAST_HALF_LIFE = 2, 5.0
# A seasonal index is shrunk towards 1, as if it had been 1 for so many periods and so many more sales.
_PRIOR_PERIODS, _PRIOR_SALES = 0.5, 2.0
# At most this much of a period's variance is common to all its hours. So ten good minutes make no record day.
_MOST_COMMON = 0.9
# Standard deviations from its expectation, within which a count is put down to chance.
_SURPRISE = 2.0
_ROUNDING_VARIANCE = 1 / 6  # What random rounding adds to the variance of a draw, on average.


class _LostSales(NamedTuple):
    """The [N] mean and variance of the demand while the shelf was empty."""

    mean: Array
    variance: Array


def lost_sales(batch: Batch, task: Task) -> Array:
    """Return [N] the demand that each period of a packed batch is expected to have missed."""
    if not batch.stock.shape[1]:
        return np.zeros(len(batch.values))
    return _estimate_lost(batch, _shares(batch, task), task).mean


def as_demand(batch: Batch, task: Task) -> Batch:
    """Replace sales by demand, in the history and in the held-out values.

    A period wholly out of stock is no longer `observed`, and holds what was expected.
    """
    if not batch.stock.shape[1]:
        return batch
    actual = _held_out_demand(batch, task) if batch.actual_stock.size else batch.actual
    shares = _shares(batch, task)
    return replace(
        _note_stock(batch, shares),
        values=_demand(batch, shares, task),
        observed=batch.observed & (shares > 0),
        stock=shares[:, None].astype(np.float32),
        actual=actual,
    )


def _note_stock(batch: Batch, shares: Array) -> Batch:
    never_in_stock = batch.reduce(np.add, batch.in_stock < shares) > 0
    partly = (shares > 0) & (shares < 1) & batch.observed
    for text, marked in {
        "out of stock: {} periods taken as unknown": shares == 0,
        "partly in stock: the lost sales of {} periods were added": partly,
        "sales while out of stock: {} periods kept as sold": _sold_without_stock(batch),
        "never in stock: the sales of its {} periods stand for its demand": never_in_stock[
            batch.owners
        ],
    }.items():
        batch = batch.noted_counts(batch.reduce(np.add, marked), text)
    return batch


def _sold_without_stock(batch: Batch) -> Array:
    return (batch.stock[:, 0] == 0) & (batch.in_stock == 1)


def stock_counts(batch: Batch) -> Array:
    """Count the periods without stock, those with it for a part, and those that sold without any."""
    shares = batch.in_stock
    return np.sum([shares == 0, (shares > 0) & (shares < 1), _sold_without_stock(batch)], axis=1)


def _shares(batch: Batch, task: Task) -> Array:
    """Return [N] the shares in stock, but 1 where lost sales are not to be estimated.

    That is in a series that was never in stock, whose rate is unknown, and in ignored periods.
    """
    shares = batch.in_stock
    ever_in_stock = batch.reduce(np.add, shares * batch.observed) > 0
    return np.where(ever_in_stock[batch.owners] & ~task.ignores(batch.periods), shares, 1)


def _held_out_demand(batch: Batch, task: Task) -> Array:
    """Return [n, horizon] the demand of the held-out periods, estimated from them and the history.

    The history's own demand is estimated apart, so that no held-out value leaks into it.
    """
    timeline = Timeline.of(batch, batch.actual.shape[1])
    values = timeline.joined(batch.values, batch.actual)
    joined = replace(
        batch,
        offsets=offsets_of(batch.lengths + timeline.horizon),
        values=values,
        observed=np.isfinite(values),
        stock=timeline.joined(batch.in_stock, batch.actual_stock)[:, None],
    )
    return timeline.ahead(_demand(joined, _shares(joined, task), task))


def _demand(batch: Batch, shares: Array, task: Task) -> Array:
    """Return [N] the sales plus the lost sales."""
    lost, is_count = _estimate_lost(batch, shares, task), batch.is_whole[batch.owners]
    demand, partly = batch.values.copy(), np.flatnonzero((shares > 0) & (lost.mean > 0))
    demand[partly] += _drawn_lost_sales(batch, lost, partly, is_count[partly])
    out_of_stock = shares == 0
    expected = lost.mean * out_of_stock
    # Rounding the running sum keeps counts whole and sparse demand sparse, with the expected total.
    for row in np.unique(batch.owners[out_of_stock & is_count]):
        span = batch.span(row)
        expected[span] = np.diff(expected[span].cumsum().round(), prepend=0)
    return np.where(out_of_stock, expected, demand)


def _drawn_lost_sales(batch: Batch, lost: _LostSales, places: Array, is_count: Array) -> Array:
    """Return [places] draws from a gamma distribution. The means would make demand look too calm."""
    mean = lost.mean[places]
    variance = np.maximum(lost.variance[places] - _ROUNDING_VARIANCE * is_count, 1e-6 * mean**2)
    quantile, rounding = _uniform_draws(batch, places)
    drawn = gammaincinv(mean**2 / variance, quantile) * variance / mean
    return np.where(is_count, np.floor(drawn + rounding), drawn)


def _uniform_draws(batch: Batch, places: Array) -> Array:
    """Return [2, places] uniform numbers that depend on the series and the period alone."""
    if not len(places):
        return np.empty((2, 0))
    hashes = murmur(batch.periods[places], murmur(batch.hashes[batch.owners[places]]))
    return (np.array([hashes, murmur(hashes)]) + 0.5) / 2**32


def _estimate_lost(batch: Batch, shares: Array, task: Task) -> _LostSales:
    """Estimate lost sales from the series' rate, moved towards the period's own rate while in stock.

    The more of the variance is common to whole periods, as in promotions, the further the rate moves.
    """
    exposure, owners, is_count = shares * batch.observed, batch.owners, batch.is_whole
    sales = np.where(exposure > 0, np.maximum(batch.values, 0), 0)
    rates = _rates(batch, sales, exposure, task)
    expected = rates * exposure
    errors = sales - expected
    dispersion = batch.reduce(np.add, errors**2) / (batch.reduce(np.add, expected) + 1e-300)
    # Chance alone gives counts a dispersion of 1, and the rest is common. Other amounts have no such unit.
    common = np.where(is_count, 1 - 1 / np.maximum(dispersion, 1), 1)
    common = np.minimum(common, _MOST_COMMON)[owners]
    surprise = _surprise(sales, expected) * is_count[owners]
    gain = np.maximum(
        common / (common * exposure + 1 - common), surprise / np.maximum(exposure, 1e-9)
    )
    missed_share = (1 - shares) * (batch.observed | (shares == 0))
    mean = missed_share * np.maximum(rates + gain * errors, 0)
    unexplained = 1 - common + missed_share * common * (1 - gain * exposure)
    return _LostSales(mean, missed_share * unexplained * dispersion[owners] * rates)


def _surprise(sales: Array, expected: Array) -> Array:
    """Return [N] 0 for a count that chance explains, rising to 1 for one far beyond chance.

    Such a count shows an unusual period, however calm the series is otherwise.
    """
    explained = _SURPRISE**2 * np.maximum(sales, expected) / ((sales - expected) ** 2 + 1e-300)
    return 1 - np.minimum(explained, 1) ** 2


def _rates(batch: Batch, sales: Array, exposure: Array, task: Task) -> Array:
    """Return [N] the demand of a whole period: a level, times an index of the shortest season."""
    half_life = max(_HALF_LIFE_UNITS * unit_of(task), _LEAST_HALF_LIFE)
    decay = 0.5 ** (exposure / half_life)
    level = _nearby_ratio(sales, exposure, decay, batch.offsets)
    if task.season_length == 1:
        return level
    index = _seasonal_index(batch, sales, exposure, level, task.season_length)
    return _nearby_ratio(sales, exposure * index, decay, batch.offsets) * index


def _seasonal_index(
    batch: Batch, sales: Array, exposure: Array, level: Array, season_length: int
) -> Array:
    """Return [N] a series' sales at each place in the season, over what its level expects there."""
    labels = batch.owners * season_length + batch.periods % season_length
    places = np.unique(labels, return_inverse=True)[1]
    prior = _PRIOR_PERIODS * batch.mean(level) + _PRIOR_SALES * batch.is_whole + 1e-300
    sold = np.bincount(places, sales)[places] + prior[batch.owners]
    expected = np.bincount(places, level * exposure)[places] + prior[batch.owners]
    return sold / expected


@compiled
def _nearby_ratio(sales: Array, exposure: Array, decay: Array, offsets: Array) -> Array:
    """Return [N] the sales over the exposure around each period, faded by the `decay` of those between.

    A forward pass sums each period and those before it. A backward pass adds those after, and divides.
    """
    sums, weights = np.zeros(len(sales)), np.zeros(len(sales))
    for series in range(len(offsets) - 1):
        total, weight = 0.0, 0.0
        for at in range(offsets[series], offsets[series + 1]):
            total, weight = total * decay[at] + sales[at], weight * decay[at] + exposure[at]
            sums[at], weights[at] = total, weight
        total, weight = 0.0, 0.0
        for at in range(offsets[series + 1] - 1, offsets[series] - 1, -1):
            total, weight = total * decay[at], weight * decay[at]
            both_sides = weights[at] + weight
            sums[at] = (sums[at] + total) / both_sides if both_sides > 0 else 0.0
            total, weight = total + sales[at], weight + exposure[at]
    return sums
