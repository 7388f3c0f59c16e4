"""Does a night get slower as runs pile up? Predict and score in one output, 365 times.

    python scripts/benchmarks/nights.py

The one member is as cheap as can be, so that the output's own cost shows. Nights are timed as a
scheduler runs them, with a process for each command, and also as calls in a Python that has started.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmark_sets import markdown
from flockcast import Forecaster

_SERIES, _HISTORY, _HORIZON = 200, 120, 7
_EARLY_NIGHT = 10
_REPEATS = 7  # A night's time is the median of so many nights around it.


def write_input(file: Path, night: int) -> None:
    """Write the days that are known on that night. A day's values are the same on every night."""
    days = pd.date_range("2023-01-01", periods=_HISTORY + night)
    values = np.random.default_rng(0).poisson(20, (len(days), _SERIES))
    rows = pd.DataFrame(values, days)[night:].rename_axis(index="ds", columns="unique_id")
    rows.stack().rename("y").reset_index().to_parquet(file)


def run_night(output: Path, night: int, as_commands: bool = False) -> float:
    """Return the seconds that the night takes. Night 0 trains."""
    write_input(file := output.with_suffix(".parquet"), night)
    started = time.monotonic()
    if not night:
        Forecaster(_HORIZON, config={"members": {"naive": "seasonal_naive"}}).forecast(file, output)
    for verb in ("predict", "score") if night else ():
        if as_commands:
            words = [verb, f"--input={file}", f"--output={output}"]
            subprocess.run(
                [sys.executable, "-m", "flockcast", *words], check=True, capture_output=True
            )
        else:
            getattr(Forecaster(), verb)(file, output)
    return time.monotonic() - started


@click.command(help=__doc__)
@click.option("--nights", default=365, show_default=True)
def main(nights: int) -> None:
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
        firsts = {
            Path(folder, "young"): _EARLY_NIGHT - _REPEATS,
            Path(folder, "old"): nights - _REPEATS,
        }
        for output, first in firsts.items():
            for night in range(first):
                run_night(output, night)
        # The two outputs take turns, so that a busy machine slows both alike.
        times = [
            [run_night(output, first + at, at % 2 == 0) for output, first in firsts.items()]
            for at in range(2 * _REPEATS)
        ]
    table = [["`predict` and `score`", f"night {_EARLY_NIGHT}, s", f"night {nights}, s", "ratio"]]
    for name, own in (("as commands", times[::2]), ("as calls", times[1::2])):
        early, late = np.median(own, axis=0)
        table.append([name, f"{early:.1f}", f"{late:.1f}", f"{late / early:.2f}"])
    click.echo(markdown(table))


if __name__ == "__main__":
    main()
