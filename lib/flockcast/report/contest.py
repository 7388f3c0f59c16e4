"""Two backtests on the series, cutoffs and steps that they share: which is better, by how much, and where."""

from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.frame import Frame
from flockcast.core.keys import show_key
from flockcast.ensemble.forecast import bound_names
from flockcast.errors import InputError
from flockcast.report.charts import step_chart
from flockcast.report.markup import Html, amount, joined, relative, shortened, table, tag
from flockcast.runs.stored import StoredRun, keyed

_LISTED = 5
_SUMS = ("values", "size", "own", "other", "own_bias", "other_bias", "own_within", "other_within")


def contest_section(run: StoredRun, against: StoredRun) -> Html:
    """Two forecasts of the mean are judged by squared errors, and all others by absolute ones."""
    records = run.record, against.record
    names = [one.run_id for one in records]
    names[1] += " (the other)" * (names[0] == names[1])
    power = 2 if all(one.settings.aim == "mean" for one in records) else 1
    level = min(set(records[0].settings.level) & set(records[1].settings.level), default=None)
    errors = _errors(run, against, power, level)

    def summed(*keys: str) -> Frame:
        return errors.aggregate(keys, **{name: ("sum", name) for name in (*_SUMS, "unlike")})

    cells = summed("origin", "step").collect().to_pandas()
    if not cells["values"].sum():
        raise InputError(
            f"Runs {names[0]!r} and {names[1]!r} share no series, cutoff and actual value. "
            "Backtest both on one input with the same --cutoff."
        )
    whole, windows = cells.sum(), cells.groupby("origin").sum().query("values > 0")
    series = summed("key").summarise(_Tally.of)
    assert series
    # Errors within a series or a window depend on each other, so whole ones are the test's units.
    by_window = _Tally.of(pa.Table.from_pandas(windows.assign(key="")))
    tally, units = (series, "series") if series.count >= by_window.count else (by_window, "windows")
    kind = "root mean squared" if power == 2 else "mean absolute"
    scope = f"The runs share {whole['values']:,.0f} values of {series.count:,} series in {len(windows)} windows."
    scope += f" {whole['unlike']:,.0f} more are left out, as their actual values differ." * bool(
        whole["unlike"]
    )

    def error(sums: Any, side: str) -> Any:
        return (sums[side] / sums["values"]) ** (1 / power)

    def compared(label: str, sums: Any) -> list[str]:
        own, other = error(sums, "own"), error(sums, "other")
        return [label, amount(own), amount(other), relative(own, other)]

    overall = [["", *names, "difference"], compared(f"{kind} error", whole)]
    shares = {"bias": ("bias", whole["size"])} if whole["size"] else {}
    shares |= {f"within the {level:g}% band": ("within", whole["values"])} if level else {}
    for label, (name, of) in shares.items():
        overall.append(
            [label, *(f"{whole[f'{side}_{name}'] / of:.1%}" for side in ("own", "other")), ""]
        )
    show = records[0].calendar.show
    overall += [
        compared(f"error after {show(origin)}", sums) for origin, sums in windows.iterrows()
    ]
    steps = cells.groupby("step").sum().reindex(range(1, cells["step"].max() + 1))
    chart = step_chart(
        {
            name: error(steps, side).to_numpy()
            for name, side in zip(names, ("own", "other"), strict=True)
        }
    )
    parts = [table(overall), tag("figure", tag("figcaption", f"The {kind} error by step"), chart)]
    for name, sign in zip(names, (1, -1), strict=True):
        gains = [
            row
            for row in series.extremes[::sign][:_LISTED]
            if sign * (row["other"] - row["own"]) > 0
        ]
        rows = [compared(shortened(show_key(row["key"]), 40), row) for row in gains]
        parts += [table([[f"where {name} gains most", *names, "difference"], *rows])] * bool(rows)
    verdict = tally.verdict(names, units, power)
    return joined([tag("p", tag("b", verdict)), tag("p", scope), tag("div", *parts, class_="pair")])


def _errors(run: StoredRun, against: StoredRun, power: int, level: float | None) -> Frame:
    """Return a row per shared value. Its `_SUMS` are 0 unless both runs saw the same actual value."""
    parts = ("actual", "forecast", "lo", "hi")
    stored = ["actual", "forecast", *bound_names((level,) if level else ())]

    def rows(one: StoredRun, side: str) -> Frame:
        named = {f"{side}_{part}": name for part, name in zip(parts, stored, strict=False)}
        return keyed(
            one.store,
            one.record,
            "backtest_forecasts",
            time=one.record.settings.time_name,
            step="step",
            **named,
        )

    calendar = run.record.calendar
    schema = pa.schema(
        {"key": pa.string(), "origin": pa.int64(), "step": pa.int32()}
        | dict.fromkeys((*_SUMS, "unlike"), pa.float64())
    )

    def scored(piece: pa.Table) -> pa.Table:
        values = {name: piece[name].to_numpy() for name in piece.column_names[1:]}
        actual, seen = values["own_actual"], values["other_actual"]
        is_shared = np.isclose(actual, seen)
        found = {"values": 1, "size": np.abs(actual)}
        for side in ("own", "other"):
            miss = values[f"{side}_forecast"] - actual
            within = (
                (values[f"{side}_lo"] <= actual) & (actual <= values[f"{side}_hi"]) if level else 0
            )
            found |= {side: np.abs(miss) ** power, f"{side}_bias": miss, f"{side}_within": within}
        sums = [np.where(is_shared, found[name], 0.0) for name in _SUMS]
        origins = calendar.periods(values["time"]) - values["step"]
        unlike = 1.0 * (~is_shared & np.isfinite(actual + seen))
        return pa.table([piece["key"], origins, piece["step"], *sums, unlike], schema=schema)

    return (
        rows(run, "own").join(rows(against, "other"), ["key", "time", "step"]).map(scored, schema)
    )


@dataclass(frozen=True)
class _Tally:
    """Of some units, each with the gap (own - other) / (own + other), which is bounded and free of scale."""

    count: int
    wins: int
    losses: int
    gaps: float
    squares: float
    extremes: list[dict[str, Any]]
    """The units that gain most, and at the end those that lose most."""

    @classmethod
    def of(cls, sums: pa.Table) -> "_Tally":
        sums = sums.filter(pc.field("values") > 0)
        own, other = sums["own"].to_numpy(), sums["other"].to_numpy()
        gaps = ((own - other) / np.maximum(own + other, 1e-300)).round(9)
        extremes = sums.take(
            _ends(np.argsort(own - other).tolist()) or pa.array([], pa.int64())
        ).to_pylist()
        return cls(
            len(gaps),
            int((gaps < 0).sum()),
            int((gaps > 0).sum()),
            gaps.sum(),
            gaps @ gaps,
            extremes,
        )

    def __add__(self, other: "_Tally") -> "_Tally":
        both = _Tally(*map(add, vars(self).values(), vars(other).values()))
        return replace(
            both, extremes=_ends(sorted(both.extremes, key=lambda row: row["own"] - row["other"]))
        )

    def verdict(self, names: list[str], units: str, power: int) -> str:
        from scipy import stats

        mean, reach = self.gaps / self.count, np.inf
        if self.count > 1:
            variance = max(self.squares - self.count * mean**2, 0) / (self.count - 1)
            reach = stats.t.ppf(0.975, self.count - 1) * np.sqrt(variance / self.count)
        better, worse = names if mean <= 0 else names[::-1]
        wins, losses = (self.wins, self.losses) if mean <= 0 else (self.losses, self.wins)
        gaps = np.clip(abs(mean) + np.array([0, -reach, reach]), -0.99, 1)
        less, least, most = 1 - ((1 - gaps) / (1 + gaps)) ** (1 / power)
        head = f"{better} is better." if least > 0 else "Neither is better beyond chance."
        interval = f" (95% interval: {least:.1%} to {most:.1%})" * (self.count > 1)
        return (
            f"{head} {better} has {less:.1%} less error than {worse}, on average over {units}{interval}. "
            f"It wins on {wins:,} of {self.count:,} {units}, and loses on {losses:,}."
        )


def _ends(ranked: list[Any]) -> list[Any]:
    return ranked[:_LISTED] + ranked[_LISTED:][-_LISTED:]
