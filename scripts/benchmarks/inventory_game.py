"""Replay the VN2 inventory challenge, ordering by flockcast's quantiles.

    python scripts/benchmarks/inventory_game.py DATA

Each of six weekly orders arrives two weeks later. A lost sale costs 1, and a unit left at the end of a week
0.2. The challenge counted the last six of eight weeks. docs/accuracy.md describes the files.
"""

import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from flockcast import Forecaster
from sales import read_table

_IDS = ["store", "product"]
_ORDERS, _DELAY, _HOLDING_COST = 6, 2, 0.2
_SHARES = np.round(np.arange(0.05, 1, 0.1), 2)
# A spare unit is held for about two weeks.
_SERVICE_LEVEL = 1 / (1 + 2 * _HOLDING_COST)


def demand_quantiles(history: pd.DataFrame, series: pd.MultiIndex, preset: str) -> np.ndarray:
    """Return [weeks, series, shares]."""
    forecaster = Forecaster(
        _DELAY + 1,
        id_col=_IDS,
        static_col=["product_group", "division", "department", "store_format"],
        in_stock_col="in_stock",
        quantile=_SHARES.tolist(),
        preset=preset,
        engine="local",
    )
    with tempfile.TemporaryDirectory() as output:
        forecaster.forecast(history, output)
        rows = read_table(Path(output), "forecasts").set_index(_IDS)
    return np.array([week.loc[series].filter(regex="^q_") for _, week in rows.groupby("step")])


def order_for(quantiles: np.ndarray, stock: np.ndarray, arrivals: list[np.ndarray]) -> np.ndarray:
    """Go through every combination of the weeks' quantiles, and cover the shortfall of the week of delivery."""
    left = stock[:, None]
    for demand, arriving in zip(quantiles, arrivals, strict=False):
        left = (
            ((left + arriving[:, None])[:, :, None] - demand[:, None])
            .clip(0)
            .reshape(len(stock), -1)
        )
    shortfalls = (quantiles[-1][:, None] - left[:, :, None]).reshape(len(stock), -1)
    return np.quantile(shortfalls, _SERVICE_LEVEL, axis=1).clip(0).round()


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--preset", default="default", show_default=True)
def main(data: Path, preset: str) -> None:
    sales = pd.read_parquet(data / "vn2_weekly.parquet")
    start = pd.read_parquet(data / "vn2_start.parquet").set_index(_IDS).astype(float)
    stock, arrivals = start["on_hand"].to_numpy(), list(start.filter(like="arrives_").to_numpy().T)
    costs = []
    for number, week in enumerate(sorted(set(sales["ds"]))[-_ORDERS - _DELAY :]):
        if number < _ORDERS:
            quantiles = demand_quantiles(sales[sales["ds"] < week], start.index, preset)
            arrivals.append(order_for(quantiles, stock, arrivals[number:]))
        demand = sales[sales["ds"] == week].set_index(_IDS)["y"].loc[start.index].to_numpy()
        balance = stock + arrivals[number] - demand
        stock = balance.clip(0)
        costs.append(_HOLDING_COST * stock.sum() + (stock - balance).sum())
    click.echo(f"Cost of the counted weeks: {sum(costs[_DELAY:]):,.1f}")


if __name__ == "__main__":
    main()
