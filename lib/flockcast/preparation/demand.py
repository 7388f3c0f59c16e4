"""From sales to demand, where the input says for what share of each period an item was in stock.

A period's demand is its sales, and what would have sold while the shelf was empty. That part follows
the series' rate: its sales per time in stock, nearby and at that place in the season. This is unbiased
also where shelves empty because a day was good, which dividing by the share, or dropping the day, is not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.core.murmur import murmur
from flockcast.core.timeline import Timeline
from flockcast.preparation.siblings import unit_of
from flockcast.task import Task

_HALF_LIFE = 5.0  # Periods in stock, or two seasons if a season is a day or a week.
# A place in the season is taken to be usual, as if it had shown that for this long and in so many sales.
_PRIOR_PERIODS, _PRIOR_SALES = 0.5, 2.0
# At most this much of a period's variance is common to all its hours. So ten good minutes make no record day.
_MOST_COMMON = 0.9
_SURPRISE = 2.0  # In standard deviations of a count.
_ROUNDING_VARIANCE = 1 / 6


class _Lost(NamedTuple):
    """[N] what was demanded while the shelf was empty."""

    mean: Array
    variance: Array


def lost_sales(batch: Batch, task: Task) -> Array:
    """Return [N] the demand that each period of a packed batch is expected to have missed."""
    if not batch.stock.shape[1]:
        return np.zeros(len(batch.values))
    return _lost(batch, _shares(batch, task), task).mean


def as_demand(batch: Batch, task: Task) -> Batch:
    """Replace sales by demand, in the history and in the held-out values.

    A period wholly out of stock is no longer `observed`, and holds what was expected.
    """
    if not batch.stock.shape[1]:
        return batch
    actual = _held_out_demand(batch, task) if batch.actual_stock.size else batch.actual
    shares = _shares(batch, task)
    never = (batch.reduce(np.add, batch.in_stock < shares) > 0) * batch.lengths
    for text, counts in {
        "out of stock: {} periods taken as unknown": batch.reduce(np.add, shares == 0),
        "partly in stock: the lost sales of {} periods were added": batch.reduce(
            np.add, (shares > 0) & (shares < 1) & batch.observed
        ),
        "sales while out of stock: {} periods kept as sold": batch.reduce(
            np.add, _sold_without_stock(batch)
        ),
        "never in stock: the sales of its {} periods stand for its demand": never,
    }.items():
        batch = batch.noted_counts(counts, text)
    return replace(
        batch,
        values=_demand(batch, shares, task),
        observed=batch.observed & (shares > 0),
        stock=shares[:, None].astype(np.float32),
        actual=actual,
    )


def _sold_without_stock(batch: Batch) -> Array:
    return (batch.stock[:, 0] == 0) & (batch.in_stock == 1)


def stock_counts(batch: Batch) -> Array:
    """Count the periods without stock, those with it for a part, and those that sold without any."""
    shares = batch.in_stock
    return np.sum([shares == 0, (shares > 0) & (shares < 1), _sold_without_stock(batch)], axis=1)


def _shares(batch: Batch, task: Task) -> Array:
    """Nothing tells the demand of a series that was never in stock. An ignored period is unknown anyway."""
    shares = batch.in_stock
    ever = batch.reduce(np.add, shares * batch.observed) > 0
    return np.where(ever[batch.owners] & ~task.ignores(batch.periods), shares, 1)


def _held_out_demand(batch: Batch, task: Task) -> Array:
    """The held-out values' demand may read the history, but not the other way round."""
    rows = Timeline.of(batch, batch.actual.shape[1])
    values = rows.joined(batch.values, batch.actual)
    whole = replace(
        batch,
        offsets=offsets_of(batch.lengths + rows.horizon),
        values=values,
        observed=np.isfinite(values),
        stock=rows.joined(batch.in_stock, batch.actual_stock)[:, None],
    )
    return rows.ahead(_demand(whole, _shares(whole, task), task))


def _demand(batch: Batch, shares: Array, task: Task) -> Array:
    """Return [N]. The lost part of a period is drawn at random: its mean would make demand look calm."""
    lost, demand = _lost(batch, shares, task), batch.values.copy()
    whole = _is_whole(batch)[batch.owners]
    partly = np.flatnonzero((shares > 0) & (lost.mean > 0))
    mean, is_count = lost.mean[partly], whole[partly]
    variance = np.maximum(lost.variance[partly] - _ROUNDING_VARIANCE * is_count, 1e-6 * mean**2)
    first, second = _draws(batch, partly)
    drawn = gammaincinv(mean**2 / variance, first) * variance / mean
    demand[partly] += np.where(is_count, np.floor(drawn + second), drawn)
    # Counts stay whole, and sparse demand sparse, while the sum stays as expected.
    expected = lost.mean * (shares == 0)
    for row in np.unique(batch.owners[(shares == 0) & whole]):
        span = batch.span(row)
        expected[span] = np.diff(expected[span].cumsum().round(), prepend=0)
    return np.where(shares == 0, expected, demand)


def _draws(batch: Batch, places: Array) -> Array:
    """Return [2, places] uniform numbers that depend on the series and the period alone."""
    if not len(places):
        return np.empty((2, 0))
    first = murmur(batch.periods[places], murmur(batch.hashes[batch.owners[places]]))
    return (np.array([first, murmur(first)]) + 0.5) / 2**32


def _is_whole(batch: Batch) -> Array:
    return batch.reduce(np.add, batch.observed & (batch.values % 1 != 0)) == 0


def _lost(batch: Batch, shares: Array, task: Task) -> _Lost:
    """A period's own sales raise its rate as far as whole periods are good or bad, as in a promotion."""
    exposure = shares * batch.observed
    sales = np.where(exposure > 0, np.maximum(batch.values, 0), 0)
    rates, owners = _rates(batch, sales, exposure, task), batch.owners
    due = rates * exposure
    dispersion = batch.reduce(np.add, (sales - due) ** 2) / (batch.reduce(np.add, due) + 1e-300)
    # Counts vary by their mean through chance alone. Other amounts have no such unit.
    common = np.where(_is_whole(batch), 1 - 1 / np.maximum(dispersion, 1), 1)
    common = np.minimum(common, _MOST_COMMON)[owners]
    trust = common / (common * exposure + 1 - common)
    # A count far beyond chance shows an unusual day, however calm the series is otherwise.
    chance = _SURPRISE**2 * np.maximum(sales, due) / ((sales - due) ** 2 + 1e-300)
    surprise = (1 - np.minimum(chance, 1) ** 2) * _is_whole(batch)[owners]
    trust = np.maximum(trust, surprise / np.maximum(exposure, 1e-9))
    missed = (1 - shares) * (batch.observed | (shares == 0))
    mean = missed * np.maximum(rates + trust * (sales - due), 0)
    unknown = 1 - common + missed * common * (1 - trust * exposure)
    return _Lost(mean, missed * unknown * dispersion[owners] * rates)


def _rates(batch: Batch, sales: Array, exposure: Array, task: Task) -> Array:
    """Return [N] the demand of a whole period: a level, times an index of the shortest season."""
    season = task.season_length
    half_life = max(2 * unit_of(task), _HALF_LIFE)
    decay = 0.5 ** (exposure / half_life)
    level = _nearby_ratio(sales, exposure, decay, batch.offsets)
    if season == 1:
        return level
    places = np.unique(batch.owners * season + batch.periods % season, return_inverse=True)[1]
    prior = _PRIOR_PERIODS * batch.mean(level) + _PRIOR_SALES * _is_whole(batch) + 1e-300
    sold, due = (
        np.bincount(places, one)[places] + prior[batch.owners] for one in (sales, level * exposure)
    )
    index = sold / due
    return _nearby_ratio(sales, exposure * index, decay, batch.offsets) * index


@compiled
def _nearby_ratio(above: Array, below: Array, decay: Array, offsets: Array) -> Array:
    """Return [N] the ratio of two sums, whose terms fade by the `decay` of the periods between."""
    sums, weights = np.zeros(len(above)), np.zeros(len(above))
    for series in range(len(offsets) - 1):
        total, weight = 0.0, 0.0
        for at in range(offsets[series], offsets[series + 1]):
            total, weight = total * decay[at] + above[at], weight * decay[at] + below[at]
            sums[at], weights[at] = total, weight
        total, weight = 0.0, 0.0
        for at in range(offsets[series + 1] - 1, offsets[series] - 1, -1):
            total, weight = total * decay[at], weight * decay[at]
            both = weights[at] + weight
            sums[at] = (sums[at] + total) / both if both > 0 else 0.0
            total, weight = total + above[at], weight + below[at]
    return sums
