"""One self-contained page about a run. Its size does not grow with the number of series."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from flockcast.errors import InputError
from flockcast.report.attention import attention_section, cards
from flockcast.report.charts import (
    SeriesView,
    coverage_chart,
    critical_difference_chart,
    series_chart,
    step_chart,
)
from flockcast.report.clusters import cluster_section
from flockcast.report.contest import contest_section
from flockcast.report.differences import check_comparable, difference_section
from flockcast.report.leaderboard import (
    comparison_rows,
    friedman_verdict,
    leaderboard_rows,
    level_lines,
    member_rows,
    pooled_rows,
    promised_and_achieved,
    read_lines,
    scope_lines,
    season_lengths,
    status_counts,
)
from flockcast.report.markup import Html, joined, table, tag
from flockcast.report.overview import overview_section
from flockcast.report.series_views import SeriesViews, level_views
from flockcast.report.summary import override_rows, value_added_tables
from flockcast.runs.checks import check_destination
from flockcast.runs.record import Record
from flockcast.runs.stored import StoredRun
from flockcast.storage.location import destination
from flockcast.storage.store import Store

_HEAD = Html("""<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1120px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-size: 14px }
th, td { padding: 3px 14px 3px 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee }
.numbers :is(th, td):not(:first-child) { text-align: right; white-space: nowrap;
  font-variant-numeric: tabular-nums }
.scroll { overflow-x: auto }
.pair { display: grid; gap: 1em 2em; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)) }
.card { display: grid; gap: .5em 1.5em; padding: .8em 0; border-top: 1px solid #eee;
  grid-template-columns: repeat(auto-fit, minmax(min(340px, 100%), 1fr)) }
.card:target { background: #fff8e1 }
.listed table { width: 100% }
.listed td:not(:first-child, :last-child) { white-space: nowrap; font-variant-numeric: tabular-nums }
.listed td:last-child { width: 45% }
@media (max-width: 640px) {
  .listed tr { display: flex; flex-wrap: wrap; justify-content: space-between; border-bottom: 1px solid #eee }
  .listed :is(th, td) { border: 0; padding-right: 6px }
  .listed :is(th, td):last-child { width: 100%; color: #555 }
}
.facts { font-size: 17px; margin: 1.5em 0 0; padding-left: 1.2em }
h1 { font-size: 1.5em }
figure { margin: 0 }
figcaption { font-size: 13px; color: #555 }
</style>""")


def render(
    store: Store, record: Record, series: Sequence[Any] = (), against: StoredRun | None = None
) -> Html:
    """Scores and the whole come first, then what needs a look, then the totals, and then the model."""
    sections, views = {}, SeriesViews(store, record)
    forecasts = record.command != "score" and record.status == "finished"
    if series and not forecasts:
        raise InputError(
            f"Run {record.run_id!r} has no forecasts to draw. Choose another --run-id."
        )
    if against:
        check_comparable(record, against.record)
    if against and record.is_backtest:
        sections[f"Against run {against.record.run_id}"] = contest_section(
            StoredRun(store, record), against
        )
    if record.leaderboard:
        sections["Leaderboard"] = _leaderboard(record)
    if forecasts:
        sections["In all"] = overview_section(store, record)
    if against and not record.is_backtest:
        sections[f"Against run {against.record.run_id}"] = difference_section(
            StoredRun(store, record), against
        )
    if record.command == "override":
        sections["Overrides"] = table(override_rows(store, record))
    if added := value_added_tables(record):
        sections["Value added"] = joined(
            part for title, rows in added for part in (tag("p", title), table(rows))
        )
    if series:
        sections["Chosen series"] = cards(record, views.of_ids(series))
    if forecasts:
        is_beside = (
            against
            and not record.is_backtest
            and against.store.place("runs") == store.place("runs")
        )
        sections["Needs attention"] = attention_section(
            store, record, against.record if against and is_beside else None
        )
    if record.levels or record.pooled:
        sections["Totals and service levels" if record.levels else "Service levels"] = _levels(
            record
        )
    sections["What ran"] = _what_ran(record)
    if record.command != "score":
        sections |= {
            "What was repaired": _repairs(record),
            "Members, weights and error by step": _members(store, record),
            "Clusters": cluster_section(store, record),
        }
    if forecasts:
        typical, worst = views.typical_and_worst(4)
        sections |= {"Typical series": gallery(typical)} | (
            {"Worst series": gallery(worst)} if worst else {}
        )
    title = _title(record)
    body = tag(
        "body",
        tag("h1", title),
        *(tag("section", tag("h2", name), one) for name, one in sections.items()),
    )
    return joined(
        [
            Html("<!doctype html>"),
            tag("html", tag("head", _HEAD, tag("title", title)), body, lang="en"),
        ]
    )


def _title(record: Record) -> str:
    kinds = {"backtest": "Backtest", "score": "Scores", "override": "Plan"}
    kind = (
        f"What-if {name!r}: forecast"
        if (name := record.settings.scenario)
        else kinds.get(record.command, "Forecast")
    )
    return f"{kind} of {record.settings.target_col}, {record.series:,} series"


def gallery(views: list[SeriesView]) -> Html:
    return tag("div", *map(series_chart, views), class_="pair")


def _what_ran(record: Record) -> Html:
    settings = record.settings
    statuses = status_counts(record)
    seasons = season_lengths(record) or "none"
    facts = {
        "run": f"{record.run_id}, by flockcast {record.command}",
        "status": (
            f"{record.status}, {record.finished_at:%Y-%m-%d %H:%M} UTC, flockcast "
            f"{record.flockcast_version}"
        ),
        "input": f"{record.input} ({record.input_version})",
        "series": f"{record.series:,}: {statuses}",
        "calendar": f"{record.frequency}; seasons: {seasons}",
        "forecast": (
            f"the {settings.aim} of {settings.target_col}, {settings.horizon} "
            f"periods ahead, preset {settings.preset}"
        ),
        "models from": record.model_run,
        "time": ", ".join(
            f"{stage} {seconds:.0f} s" for stage, seconds in record.stage_seconds.items()
        ),
    }
    return tag(
        "table",
        *(tag("tr", tag("th", name), tag("td", text)) for name, text in facts.items() if text),
    )


def _repairs(record: Record) -> Html:
    remarks = [tag("p", f"Reading the input: {remark}") for remark in read_lines(record)[:20]]
    rows = [[kind, f"{count:,}"] for kind, count in record.note_counts.items()]
    return joined(
        [
            *remarks,
            table([["note", "series"], *rows]) if rows else tag("p", "No series needed a repair."),
        ]
    )


def _leaderboard(record: Record) -> Html:
    parts = [
        table(leaderboard_rows(record)),
        tag("ul", *(tag("li", line) for line in scope_lines(record))),
    ]
    if comparison := record.comparison:
        reading = (
            " In the diagram a lower rank is better, and a bar joins methods that do not differ."
        )
        parts += [
            tag("p", friedman_verdict(comparison), reading),
            critical_difference_chart(comparison),
            table(comparison_rows(comparison)),
        ]
    return joined(parts)


def _levels(record: Record) -> Html:
    parts = [tag("p", line) for line in level_lines(record)]
    if rows := pooled_rows(record):
        caption = tag("figcaption", "Percent of the actual values at or below each bound")
        parts += [
            table(rows),
            tag("figure", caption, coverage_chart(promised_and_achieved(record))),
        ]
    if record.command != "override" and (
        views := level_views(record)
    ):  # They show the model's forecasts.
        parts += [
            tag("p", "Each chart shows a level's largest node, with its history like for like."),
            gallery(views),
        ]
    return joined(parts)


def _members(store: Store, record: Record) -> Html:
    members = table(member_rows(store, record))
    if not (validation := record.validation):
        return joined(
            [
                tag("p", "The series were too short to validate on, so the members count equally."),
                members,
            ]
        )
    method = (
        f"Validation holds out the end of {validation['series']:,} series. Its error is the "
        "mean absolute error, in percent of a series' size."
    )
    errors = np.array(record.by_step or validation["by_step"], float)
    caption = tag(
        "figcaption",
        "Backtest sMAPE by step" if record.by_step else "Validation error by step",
    )
    chart = step_chart(dict(zip(("ensemble", "seasonal naive"), errors, strict=True)))
    return joined(
        [tag("p", method), tag("div", members, tag("figure", caption, chart), class_="pair")]
    )


def report(
    store: Store,
    record: Record,
    to: str | PathLike[str] | None,
    series: Sequence[Any] = (),
    against: StoredRun | None = None,
) -> Html:
    place = None if to is None else check_destination(store, to)
    page = render(store, record, series, against)
    if place:
        with destination(place) as file:
            file.write(page.encode())
    return page
