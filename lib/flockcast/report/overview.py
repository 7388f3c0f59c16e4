"""The top of the page: the sum of all series, where it is going, and how far it has been off."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import month_ahead
from flockcast.core.arrays import Array
from flockcast.core.batch_table import padded
from flockcast.core.frame import Frame
from flockcast.ensemble.forecast import bound_names
from flockcast.ensemble.outcome import history_length
from flockcast.report.attention import periods_text
from flockcast.report.charts import SeriesView, series_chart
from flockcast.report.markup import Html, amount, relative, tag
from flockcast.runs.record import Record
from flockcast.runs.stored import run_table, stored_series
from flockcast.storage.store import Store

_PATHS = ("history", "forecast", "actual", "last_year", "comparable")


def overview_section(store: Store, record: Record) -> Html:
    settings, calendar = record.settings, record.calendar
    if (sums := _sums(store, record)) is None:
        return tag("p", "No series has a forecast.")
    horizon, by_value = settings.horizon, bool(settings.value_col)
    origin = int(sums["forecast"].last_valid_index()) + 1 - horizon
    ahead = sums.reindex(index=range(origin, origin + horizon), columns=_PATHS)
    # Series that ended earlier reach further back than the others' stored histories.
    history = sums.reindex(
        index=range(origin - history_length(horizon, record.season_length), origin), columns=_PATHS
    )["history"]
    history = history.loc[history.first_valid_index() :].to_numpy()
    view = SeriesView(
        name="All series",
        caption=f"{' times '.join(filter(None, [settings.target_col, settings.value_col]))}, summed",
        history=history,
        forecast=ahead["forecast"].to_numpy(),
        bands=[] if by_value else _total_bands(store, record),
        actual=ahead["actual"].to_numpy() if record.is_backtest else None,
        date=partial(lambda first, at: calendar.show(first + at), origin - len(history)),
    )
    facts = tag(
        "ul", *(tag("li", line) for line in _facts(record, ahead, history, origin)), class_="facts"
    )
    return tag("div", series_chart(view), facts, class_="pair")


def _facts(record: Record, ahead: pd.DataFrame, history: Array, origin: int) -> list[str]:
    settings, calendar = record.settings, record.calendar
    near = month_ahead(calendar, settings.horizon)
    span, soon = periods_text(record, near), ahead[:near].sum(min_count=1)
    lines = [
        f"The forecast for the next {span}, from {calendar.show(origin)}, is {amount(soon['forecast'])}."
    ]
    if np.isfinite(soon["last_year"]):
        is_whole = np.isclose(soon["comparable"], soon["forecast"])
        subject = "That" if is_whole else "For the series that were there, that"
        lines.append(
            _against(subject, soon["comparable"], soon["last_year"], "the same time last year")
        )
    if len(history) >= near and np.isfinite(last := history[-near:].sum()):
        lines.append(_against("It", soon["forecast"], last, f"the last {span}"))
    if near < settings.horizon:
        lines.append(
            f"All {periods_text(record, settings.horizon)} come to {amount(ahead['forecast'].sum())}."
        )
    if (error := (record.validation or {}).get("total_error")) is not None:
        usual = f"{error:.1%}" if error < 1 else "more than its own size"
        lines.append(
            f"On held-out history, the sum was off by {usual} in a usual {periods_text(record, 1)}."
        )
    if settings.aim == "median" and record.intermittent:
        lines.append(
            "These are sums of medians, which run low for slow sellers. For totals, run with --aim mean."
        )
    return lines


def _against(subject: str, now: float, then: float, time: str) -> str:
    change = relative(now, then)
    if not change.endswith("%"):
        change = amount(now - then, "+")
    return f"{subject} is {change} against {time}, which had {amount(then)}."


def _sums(store: Store, record: Record) -> pd.DataFrame | None:
    """Return each of `_PATHS` by period."""
    horizon, numbers = (
        record.settings.horizon,
        ["forecast", "actual"] if record.is_backtest else ["forecast"],
    )

    def summed(rows: pa.Table) -> pd.DataFrame:
        paths = {name: padded(rows, name, horizon, right=name == "history") for name in _PATHS}
        paths["comparable"] = paths["forecast"] + 0 * paths["last_year"]
        sums = {}
        for name, values in paths.items():
            steps = np.arange(values.shape[1]) - values.shape[1] * (name == "history")
            worth = pd.Series((values * rows["unit_value"].to_numpy()[:, None]).ravel())
            sums[name] = worth.groupby((rows["origin"].to_numpy()[:, None] + steps).ravel()).sum(
                min_count=1
            )
        return pd.DataFrame(sums)

    rows = stored_series(store, record, numbers, ["history", "last_year", "unit_value"])
    return rows.summarise(summed, partial(pd.DataFrame.add, fill_value=0))


def _total_bands(store: Store, record: Record) -> list[tuple[Array, Array]]:
    """Bounds do not add up, so only a run that has forecast its total has them."""
    settings = record.settings
    if "total" not in settings.aggregate:
        return []
    names = bound_names(tuple(settings.level))
    windows = ["window"] * (record.is_backtest)
    rows: Frame = run_table(store, record, "aggregate_forecasts").select(
        "aggregate", *windows, "step", *names
    )
    total = rows.map(
        lambda piece: piece.filter(pc.field("aggregate") == "total"), rows.schema
    ).collect()
    total = total.to_pandas().sort_values([*windows, "step"])[-settings.horizon :]
    return [
        (total[low].to_numpy(), total[high].to_numpy())
        for low, high in zip(names[::2], names[1::2], strict=True)
    ]
