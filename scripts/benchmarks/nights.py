"""Does a night get slower as runs pile up? Predict and score in one output, 365 times.

    python scripts/benchmarks/nights.py

The members are as cheap as can be, and Python's start is left out, so that the output's own cost shows.
"""

import tempfile
import time
from contextlib import redirect_stderr
from io import StringIO

import click
import numpy as np
import pandas as pd

from benchmark_sets import markdown
from flockcast import Forecaster

_SERIES, _HISTORY, _HORIZON = 200, 120, 7
_AROUND = 9  # A night's time is the median of so many.


@click.command(help=__doc__)
@click.option("--nights", default=365, show_default=True)
def main(nights: int) -> None:
    days = pd.date_range("2023-01-01", periods=_HISTORY + nights)
    values = np.random.default_rng(0).poisson(20, _SERIES * len(days))
    rows = pd.DataFrame(
        {
            "unique_id": np.arange(_SERIES).repeat(len(days)),
            "ds": np.tile(days, _SERIES),
            "y": values,
        }
    )

    def night(output: str, number: int) -> list[float]:
        known, moments = (
            rows[rows["ds"].between(days[number], days[_HISTORY + number - 1])],
            [time.monotonic()],
        )
        if not number:
            Forecaster(_HORIZON, config={"members": {"naive": "seasonal_naive"}}).forecast(
                known, output
            )
            return []
        for command in (Forecaster().predict, Forecaster().score):
            command(known, output)
            moments.append(time.monotonic())
        return np.diff(moments).tolist()

    with (
        tempfile.TemporaryDirectory() as old,
        tempfile.TemporaryDirectory() as young,
        redirect_stderr(StringIO()),
    ):
        for output, count in ((old, nights + 1 - _AROUND), (young, 10 - _AROUND // 2)):
            for number in range(count):
                night(output, number)
        # The two outputs take turns, so that a busy machine slows both alike.
        times = [
            [night(young, 10 - _AROUND // 2 + at), night(old, nights + 1 - _AROUND + at)]
            for at in range(_AROUND)
        ]
    seconds = np.median(times, axis=0)
    table = [
        [name, *(f"{one:.2f}" for one in (*own, own.sum()))]
        for name, own in zip((10, nights), seconds, strict=True)
    ]
    click.echo(markdown([["night", "`predict`, s", "`score`, s", "both, s"], *table]))


if __name__ == "__main__":
    main()
