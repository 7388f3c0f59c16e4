"""Find a first or last period that the input's rows cover only in part, and repair its sum."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import EvenGrid, MonthGrid
from flockcast.calendars.inference import infer_calendar
from flockcast.calendars.numbering import DAY, HOUR, MINUTE, SECOND, WEEK, month_of, month_start
from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch
from flockcast.errors import InputError
from flockcast.input.options import InputOptions

_MOST_SLOTS = 400_000
# An edge is no cut if the data has so long a gap at this share of its slots. The more of the period
# is absent, the more a missed cut costs.
_USUAL_GAP, _USUAL_LONG_GAP = 0.05, 0.2
# A first period that lacks less than a tenth of its usual total is too old for that to move a forecast.
_WHOLE_FIRST = 0.9
_LEAST_SCALED, _AGREEMENT = 0.75, 0.05


@dataclass(frozen=True)
class PartialPeriod:
    period: int
    last: bool
    share: float
    """Of a whole period's total, how much its rows usually hold."""
    scalable: bool
    """The share is large and sure enough to scale the value by."""


def partial_periods(calendar: Calendar, stamps: Array, totals: Array) -> tuple[PartialPeriod, ...]:
    """Return the first and the last period, if merging rows leaves them incomplete.

    Time is cut into slots as fine as the rows. A period is incomplete if more slots in which
    there is usually business lie beyond the data than ordinary gaps explain.
    """
    if not calendar.aggregates or len(stamps) < 2:
        return ()
    finer = _slots(calendar, stamps)
    found = (_edge(calendar, finer, stamps, np.abs(totals), last) for last in (False, True))
    return tuple({one.period: one for one in found if one}.values())


def _slots(calendar: Calendar, stamps: Array) -> Calendar:
    length = 28 * DAY if isinstance(calendar.grid, MonthGrid) else calendar.grid.step
    unit = next((one for one in (HOUR, 5 * MINUTE, MINUTE) if length >= 30 * one), SECOND)
    with suppress(InputError):
        finer = infer_calendar(stamps, calendar.clock)
        if isinstance(finer.grid, MonthGrid) or unit <= finer.grid.step < length:
            return finer
    dated = np.ptp(calendar.clock.wall(stamps) % DAY) == 0 and length > DAY
    return Calendar(clock=calendar.clock, grid=EvenGrid(step=DAY if dated else unit))


def _edge(
    calendar: Calendar, finer: Calendar, stamps: Array, sizes: Array, last: bool
) -> PartialPeriod | None:
    # Slots are counted towards the edge, so that both edges are the same case.
    sign = 1 if last else -1
    slots, period = sign * finer.periods(stamps), int(calendar.periods(stamps[[-last]])[0])
    count = int(min(np.ptp(slots) + 1, _MOST_SLOTS))
    offsets = slots - slots.max() + count - 1
    near = offsets >= 0
    beyond = 4
    while calendar.periods(finer.stamps(sign * (slots.max() + np.array([beyond]))))[0] == period:
        beyond *= 2
    numbers = sign * (slots.max() - count + 1 + np.arange(count + beyond))
    periods = calendar.periods(finer.stamps(numbers))
    has_rows = np.bincount(offsets[near], minlength=count) > 0
    volume = np.bincount(offsets[near], sizes[near] if sizes.any() else None, count)
    usual = _usual_volume(finer, numbers, volume)
    own, is_open = periods == period, usual > 0.15 * usual.mean()
    missed = int((own & is_open)[count:].sum())
    if not missed:
        return None
    share = float(usual[:count][own[:count]].sum() / usual[own].sum())
    if not last and share >= _WHOLE_FIRST:
        return None
    seen = offsets_of(has_rows[is_open[:count]])
    chance = (seen[missed:] == seen[:-missed]).mean() if len(seen) > missed else 0.0
    if chance >= (_USUAL_GAP if share > 0.5 else _USUAL_LONG_GAP):
        return None
    by_place = _share_by_place(periods[:count], volume, own[:count].sum() / own.sum())
    scalable = last and share >= _LEAST_SCALED and abs(by_place - share) <= _AGREEMENT
    return PartialPeriod(period, last, max(share, 1 / own.sum()), bool(scalable))


def _usual_volume(finer: Calendar, numbers: Array, volume: Array) -> Array:
    """Return each slot's mean volume at its time of the week; 0 on dates that never have any."""
    if isinstance(finer.grid, MonthGrid) or finer.grid.step > DAY:
        return np.ones(len(numbers))
    wall, count = finer.wall(numbers), len(volume)

    def mean_by(kinds: Array, least: int) -> Array:
        seen = np.bincount(kinds[:count], minlength=kinds.max() + 1)
        means = np.bincount(kinds[:count], volume, len(seen)) / np.maximum(seen, 1)
        return np.where(seen >= least, means, volume.mean())[kinds]

    per_day = DAY // finer.grid.step
    usual = mean_by(wall % WEEK // HOUR, 2 * max(per_day // 24, 1))
    dates = month_of(wall) % 12 * 31 + (wall - month_start(month_of(wall))) // DAY
    return usual * (mean_by(dates, 2 * per_day) > 0)


def _share_by_place(periods: Array, volume: Array, elapsed: float) -> float:
    """Return the share of their volume that the twelve periods before had by the same point."""
    firsts = np.flatnonzero(np.diff(periods)) + 1
    begins, ends, sums = firsts[:-1][-12:], firsts[1:][-12:], np.append(0, np.cumsum(volume))
    reached = np.interp(begins + elapsed * (ends - begins), np.arange(len(sums)), sums)
    whole = (sums[ends] - sums[begins]).sum()
    return float((reached - sums[begins]).sum() / whole) if whole else np.nan


def repair_partial(
    batch: Batch, edge: PartialPeriod, calendar: Calendar, options: InputOptions
) -> Batch:
    """Scale the period's sum up if it is nearly whole, or a series' only value. Otherwise make it missing."""
    rows = np.flatnonzero((batch.starts <= edge.period) & (edge.period < batch.ends))
    note = (
        f"incomplete {'last' if edge.last else 'first'} period: the input covers about "
        f"{edge.share:.0%} of {calendar.show(edge.period)}"
    )
    if options.partial_period == "keep" or options.duplicates != "sum":
        return batch.noted(rows, [f"{note}, which is kept as it is"] * len(rows))
    cells = batch.offsets[rows] + edge.period - batch.starts[rows]
    scaled = edge.scalable | (batch.reduce(np.add, batch.observed)[rows] == 1)
    is_count = batch.reduce(np.add, batch.observed & (batch.values % 1 != 0))[rows] == 0
    values, estimates = batch.values.copy(), batch.values[cells] / edge.share
    values[cells] = np.where(scaled, np.where(is_count, estimates.round(), estimates), np.nan)
    notes = [
        f"{note}, which is {'scaled up' if is_scaled else 'taken as unknown'}"
        for is_scaled in scaled
    ]
    return replace(batch.noted(rows, notes), values=values, observed=np.isfinite(values))
