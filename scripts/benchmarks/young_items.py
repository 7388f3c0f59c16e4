"""The error of young items, by age: cut off the early history of some series, and backtest one window.

    python scripts/benchmarks/young_items.py DATA m5_monthly walmart_weekly

Every fifth series that sold throughout is made young, by a hash of its ids. `--back 1` scores the
window before the last. To measure another checkout, put its lib folder on PYTHONPATH.
"""

import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmark_sets import catalog, markdown
from flockcast import Forecaster
from sales import read_table

_MONTHS = np.array([2, 3, 4, 5, 9, 15])
_HORIZON_MONTHS = 6
_STATIC = {"m5_monthly": ["dept", "state"]}


def errors_by_age(data: Path, name: str, back: int, series: int, preset: str) -> pd.Series:
    """Return the absolute error over the sales, of each age and of all under half a year."""
    entry, rows = catalog(data)[name], pd.read_parquet(data / f"{name}.parquet")
    ids = entry["ids"]
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), str))
    rows["ds"] = pd.to_datetime(rows["ds"])
    firsts = pd.factorize(rows[ids[0]], sort=True)[0]
    rows = rows[firsts % max(rows.groupby(ids).ngroups // series, 1) == 0]
    periods = np.sort(rows["ds"].unique())
    per_month = np.timedelta64(731, "h") / np.diff(periods).mean()
    horizon = round(_HORIZON_MONTHS * per_month)
    periods = periods[: len(periods) - back * horizon]
    rows = rows[rows["ds"] <= periods[-1]]
    hashes = pd.util.hash_pandas_object(rows[ids], index=False).to_numpy() >> 8
    is_steady = rows.groupby(ids)["y"].transform("count") == len(periods)
    ages = np.where((hashes % 5 == 0) & is_steady, _MONTHS[hashes // 5 % len(_MONTHS)], 0)
    launches = periods[-horizon - np.round(ages * per_month).astype(int)]
    rows = rows.assign(age=ages)[(ages == 0) | (rows["ds"] >= launches)]
    forecaster = Forecaster(
        horizon,
        id_col=ids,
        static_col=_STATIC.get(name, entry.get("static")),
        known_col=entry.get("known"),
        origin="panel",
        preset=preset,
        engine="local",
    )
    with tempfile.TemporaryDirectory() as output:
        forecaster.backtest(rows, output, windows=1)
        found = read_table(Path(output), "backtest_forecasts").merge(rows[[*ids, "ds", "age"]])
    found["miss"] = (found["forecast"] - found["actual"]).abs()
    groups = {f"{age} months": found["age"] == age for age in _MONTHS}
    groups |= {"under 6": found["age"].between(1, 5), "not cut": found["age"] == 0}
    return pd.Series(
        {
            label: found["miss"][own].sum() / found["actual"][own].sum()
            for label, own in groups.items()
        }
    )


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, required=True)
@click.option("--back", default=0, show_default=True)
@click.option("--series", default=3000, show_default=True, help="About the most of each set.")
@click.option("--preset", default="default", show_default=True)
def main(data: Path, names: list[str], back: int, series: int, preset: str) -> None:
    found = {name: errors_by_age(data, name, back, series, preset) for name in names}
    rows = [[name, *(f"{100 * one:.1f}" for one in errors)] for name, errors in found.items()]
    click.echo(markdown([["WAPE, %", *found[names[0]].index], *rows]))


if __name__ == "__main__":
    main()
