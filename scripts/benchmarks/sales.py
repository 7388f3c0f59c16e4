"""Time and score whole commands on real data: M5, and tasks of fev-bench such as Rossmann's sales.

    python scripts/benchmarks/sales.py DATA m5:test m5:test@baseline rossmann_weekly --baseline CHECKOUT

A case is `m5:test` or `m5:earlier`, which forecast all of M5 with its eleven levels, or a set of
DATA/catalog.json, which is backtested. `SET:N` takes the last N windows only. A case that ends in
`@baseline` runs the checkout that --baseline names. Cases that the results file already holds are
skipped. docs/accuracy.md describes the files. Nothing else should run on the machine.
"""

import json
import shlex
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from deltalake import DeltaTable

from benchmark_sets import append_result, catalog, saved_results
from timing import timed_run

_M5_HORIZON = 28
_M5_COLUMNS = {
    "id-col": ["item", "store"],
    "static-col": ["dept", "category", "state"],
    "known-col": ["price", "snap", "event"],
}
_DECILE_COLUMNS = (
    "lo_80",
    "lo_60",
    "lo_40",
    "lo_20",
    "forecast",
    "hi_20",
    "hi_40",
    "hi_60",
    "hi_80",
)


def as_words(options: dict[str, list[Any]]) -> list[str]:
    return [f"--{name}={value}" for name, values in options.items() for value in values]


def read_table(output: Path, name: str) -> pd.DataFrame:
    rows = DeltaTable(output / name).to_pandas()
    return rows.assign(
        **{one: pd.to_datetime(rows[one]) for one in ("ds", "cutoff") if one in rows}
    )


def m5_inputs(data: Path, period: str, folder: Path) -> tuple[list[str], pd.DataFrame]:
    """Write the history and the future table. Return the command, and the days that it forecasts."""
    rows = pd.read_parquet(data / "m5_daily.parquet")
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), str))
    days = np.sort(rows["ds"].unique())[: -_M5_HORIZON if period == "earlier" else None]
    scored = rows[rows["ds"].isin(days[-_M5_HORIZON:])]
    rows[rows["ds"] < days[-_M5_HORIZON]].to_parquet(folder / "history.parquet", index=False)
    scored.drop(columns="y").to_parquet(folder / "future.parquet", index=False)
    levels = pd.read_parquet(data / "m5_nodes.parquet")["aggregate"].unique()
    options: dict[str, list[Any]] = {
        "input": [folder / "history.parquet"],
        "future": [folder / "future.parquet"],
        "horizon": [_M5_HORIZON],
        "aggregate": [one for one in levels if one != "item,store"],
    }
    return ["forecast", *as_words(options | _M5_COLUMNS)], scored.assign(
        ds=pd.to_datetime(scored["ds"])
    )


def m5_scores(data: Path, scored: pd.DataFrame, forecasts: pd.DataFrame) -> dict[str, float]:
    """The competition's WRMSSE: by level, the weighted root of the scaled squared error."""
    rows = scored.merge(forecasts[["item", "store", "ds", "forecast"]], validate="one_to_one")
    rows = rows.assign(miss=rows["forecast"] - rows["y"], total="all")
    nodes, by_level = pd.read_parquet(data / "m5_nodes.parquet").assign(total="all"), {}
    for level in nodes["aggregate"].unique():
        keys = level.split(",")
        misses = rows.groupby([*keys, "ds"])["miss"].sum()
        squared = (misses**2).groupby(keys).sum().rename("squared").reset_index()
        own = nodes[nodes["aggregate"] == level].merge(squared, on=keys)
        by_level[level] = own["weight"] @ np.sqrt(own["squared"] / _M5_HORIZON / own["scale"])
    shown = {level: by_level[level] for level in ("total", "store,dept", "item", "item,store")}
    return {"wrmsse": float(np.mean(list(by_level.values())))} | shown


def backtest_command(data: Path, name: str, windows: str) -> list[str]:
    entry = catalog(data)[name]
    options = {
        "input": [data / f"{name}.parquet"],
        "horizon": [entry["horizon"]],
        "windows": [windows or entry["windows"]],
        "origin": ["panel"],
        "id-col": entry["ids"],
        "known-col": entry.get("known", []),
        "past-col": entry.get("past", []),
        "static-col": entry.get("static", []),
        "level": [20, 40, 60, 80],
    }
    return ["backtest", *as_words(options)]


def backtest_scores(data: Path, name: str, output: Path) -> dict[str, Any]:
    """MASE and the quantile loss over the deciles on its scale, as means over the windows.

    As in fev-bench, each target that a column `variable` names counts equally.
    """
    entry = catalog(data)[name]
    history = pd.read_parquet(data / f"{name}.parquet")
    history = history.assign(ds=pd.to_datetime(history["ds"]))
    wide = history.pivot(index="ds", columns=entry["ids"], values="y")
    wide = wide.asfreq(pd.infer_freq(wide.index) or wide.index.to_series().diff().min())
    changes = wide.diff(entry["lag"]).abs()
    rows = read_table(output, "backtest_forecasts").dropna(subset="actual")
    shares, windows = np.arange(1, 10) / 10, []
    for cutoff, window in rows.groupby("cutoff"):
        scale = changes.loc[:cutoff].mean().rename("scale").reset_index()
        window = window.merge(scale[scale["scale"] > 0])
        misses = window["actual"].to_numpy()[:, None] - window[list(_DECILE_COLUMNS)].to_numpy()
        losses = (
            2 * np.maximum(shares * misses, (shares - 1) * misses) / window[["scale"]].to_numpy()
        )
        both = pd.DataFrame({"mase": losses[:, len(shares) // 2], "all": losses.mean(axis=1)})
        windows.append(both.groupby(window.get("variable", lambda _: 0)).mean().mean())
    rows = rows.assign(inside=100.0 * rows["actual"].between(rows["lo_80"], rows["hi_80"]))
    mase, quantile_loss = np.mean(windows, axis=0)
    scores = {"mase": mase, "quantile_loss": quantile_loss, "coverage": rows["inside"].mean()}
    if {"open", "promo"} <= set(history):
        open_days = rows.merge(history[history["open"] > 0], on=[*entry["ids"], "ds"])
        by_promotion = open_days.groupby(open_days["promo"] > 0)["inside"].mean()
        scores |= {"coverage_promotion": by_promotion[True], "coverage_other": by_promotion[False]}
    if (output / "summed_forecasts").exists():
        sums = read_table(output, "summed_forecasts").dropna(subset="actual").query("complete")
        scores["coverage_sums"] = 100 * sums["actual"].between(sums["lo_80"], sums["hi_80"]).mean()
    return scores | _service_levels(rows, output)


def _service_levels(rows: pd.DataFrame, output: Path) -> dict[str, float]:
    """The percentage of values, and of lead-time sums, at or below each --quantile."""
    by_lead = {1: rows}
    if (output / "lead_time_forecasts").exists():
        sums = read_table(output, "lead_time_forecasts").dropna(subset="actual")
        by_lead |= dict(list(sums.groupby("lead_time")))
    return {
        f"{column} of {lead}": 100 * (own["actual"] <= own[column]).mean()
        for lead, own in by_lead.items()
        for column in own.filter(regex="^q_")
    }


def measure(data: Path, case: str, options: list[str], baseline: Path | None) -> dict[str, Any]:
    name, _, part = case.removesuffix("@baseline").partition(":")
    checkout = baseline if case.endswith("@baseline") else None
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out")
        if name == "m5":
            words, scored = m5_inputs(data, part, Path(folder))
            found = timed_run([*words, *options], output, checkout)
            return found | m5_scores(data, scored, read_table(output, "forecasts"))
        found = timed_run([*backtest_command(data, name, part), *options], output, checkout)
        return found | backtest_scores(data, name, output)


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("cases", nargs=-1, required=True)
@click.option("--baseline", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.option("--options", default="", help="Further options of the command, in one string.")
@click.option("--results", type=Path, default="sales.jsonl", show_default=True)
def main(data: Path, cases: list[str], baseline: Path | None, options: str, results: Path) -> None:
    if baseline is None and any(case.endswith("@baseline") for case in cases):
        raise click.UsageError("A case ends in @baseline. Name its checkout with --baseline.")
    for case in cases:
        label = {"case": case, "options": options}
        if not any(label.items() <= saved.items() for saved in saved_results(results)):
            append_result(results, label | measure(data, case, shlex.split(options), baseline))
    for saved in saved_results(results):
        shown = {key: value for key, value in saved.items() if key not in ("tasks", "finished")}
        click.echo(json.dumps(json.loads(json.dumps(shown), parse_float=_rounded)))


def _rounded(number: str) -> float:
    return float(f"{float(number):.4g}")


if __name__ == "__main__":
    main()
