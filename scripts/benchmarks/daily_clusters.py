"""Do clusters pay on daily sales? Backtest each global model of `default` under several groupings.

    python scripts/benchmarks/daily_clusters.py DATA

It takes every sixth item of M5 in all ten stores, and the 28 days before the competition's test.
"""

import tempfile
from pathlib import Path

import click
import pandas as pd

from flockcast import Forecaster
from flockcast.config.loading import load_settings

_HORIZON = 28
_GROUPINGS = {
    "all": None,
    "features": {"method": "kmeans++", "clusters": [2, 4]},
    "columns": {"method": "columns"},
}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(data: Path) -> None:
    rows = pd.read_parquet(data / "m5_daily.parquet")
    rows = rows[
        (rows["item"].cat.codes % 6 == 0) & (rows["ds"] < sorted(set(rows["ds"]))[-_HORIZON])
    ]
    default = load_settings({"horizon": _HORIZON}).stored()["members"]
    members = {
        f"{name}_by_{label}": default[name] | {"grouping": grouping}
        for name in ("mlp", "lightgbm")
        for label, grouping in _GROUPINGS.items()
    }
    forecaster = Forecaster(
        _HORIZON,
        id_col=["item", "store"],
        static_col="dept",
        known_col=["price", "snap", "event"],
        origin="panel",
        aim="mean",
        config={"members": members, "engine": "local"},
    )
    with tempfile.TemporaryDirectory() as output:
        texts = dict.fromkeys(rows.select_dtypes("category"), str)
        click.echo(forecaster.backtest(rows.astype(texts), output, windows=1).summary())


if __name__ == "__main__":
    main()
