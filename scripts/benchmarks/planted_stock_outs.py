"""Plant stock-outs in real sales of M5, and set the forecast beside that from the untouched data.

    python scripts/benchmarks/planted_stock_outs.py DATA

Shelves are empty in runs of about ten days, for a sixth of the time. On the other days they hold
twice the series' mean and two more units, and sell out when that has gone.
"""

import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmark_sets import markdown
from flockcast import Forecaster
from sales import read_table

_IDS = ["item", "store"]
_HORIZON = 28
_RUNS_OUT, _COMES_BACK = 0.02, 0.1


def with_stock_outs(rows: pd.DataFrame) -> pd.DataFrame:
    random, demand = np.random.default_rng(0), rows["y"].to_numpy()
    is_out, empty = False, np.zeros(len(rows), bool)
    for at, draw in enumerate(random.random(len(rows))):
        empty[at] = is_out = draw > _COMES_BACK if is_out else draw < _RUNS_OUT
    shelf = np.ceil(2 * rows.groupby(_IDS)["y"].transform("mean").to_numpy()) + 2
    # Customers come at random times, so the time of the last sale has a beta distribution.
    sold_out_at = random.beta(shelf, np.maximum(demand - shelf + 1, 1))
    shares = np.where(demand >= shelf, sold_out_at, 1) * ~empty
    return rows.assign(y=np.minimum(demand, shelf) * ~empty, in_stock=shares)


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--preset", default="default", show_default=True)
def main(data: Path, preset: str) -> None:
    rows = pd.read_parquet(data / "m5_daily.parquet")
    rows = rows[rows["item"].cat.codes % 20 == 0]
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), str)).sort_values(
        [*_IDS, "ds"]
    )
    is_past = rows["ds"] < sorted(set(rows["ds"]))[-_HORIZON]
    planted = with_stock_outs(rows[is_past])
    cases = {
        "untouched": (rows[is_past], None),
        "planted, with the column": (planted, "in_stock"),
        "planted, without it": (planted, None),
    }
    table, sums = [], {}
    for name, (history, column) in cases.items():
        forecaster = Forecaster(
            _HORIZON,
            id_col=_IDS,
            static_col="dept",
            known_col=["price", "snap", "event"],
            in_stock_col=column,
            aim="mean",
            preset=preset,
            engine="local",
        )
        with tempfile.TemporaryDirectory() as output:
            forecaster.forecast(history, output, future=rows[~is_past].drop(columns="y"))
            sums[name] = read_table(Path(output), "forecasts")["forecast"].sum()
        sold = history["y"].sum() / rows[is_past]["y"].sum()
        table.append([name, f"{sold:.3f}", f"{sums[name] / sums['untouched']:.3f}"])
    click.echo(markdown([["over the untouched data's", "past sales", "forecast"], *table]))


if __name__ == "__main__":
    main()
