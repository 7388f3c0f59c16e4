"""Measure the 80% band over rolling windows, by step and by series size: one core, no Spark.

    python scripts/benchmarks/rolling_coverage.py DATA --preset fast --windows 4

The windows lie half a horizon apart, at the end of each training set. The global models are brought
up to date for every second one. Intermittent series are left out: their lower bound is a value that they often take.
"""

import re
from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmark_sets import BenchmarkSet, catalog, markdown
from flockcast.core.panel import MemoryPanel
from flockcast.ensemble.bands.distribution import paths_with_doubt
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.validation import HeldOutWindows, fit_combination, joined_windows


def covered(one: BenchmarkSet, preset: str, windows: int, series: int) -> pd.DataFrame:
    """Return a row per held-out value: whether it is `inside`, and its thirds of `step` and `size`."""
    settings = one.settings({"validation.windows": windows + 3}, preset=preset)
    (panel, task, _), ensemble, parts = one.pack(settings, "test"), settings.ensemble, []
    found = HeldOutWindows(
        MemoryPanel(panel.batch.take(np.arange(min(len(panel.batch), series)))), ensemble, task
    ).by_window()
    for window in range(windows):
        # The two windows that had ended by this one's cutoff are its validation.
        (learned,) = fit_combination(
            joined_windows(found[window + 2 : window + 4], ensemble, task), ensemble, task
        ).calibrations
        members = found[window].take(~found[window].intermittent)
        if len(members) < 10:
            break
        forecasts = learned.combine(ensemble.combiner, members)
        errors = learned.distribution(
            members, forecasts * ~members.closed, np.zeros(len(members)), task
        )
        _, low, high = paths_with_doubt(
            errors, members.doubt, Outputs((80,)), members.origins
        ).transpose(1, 0, 2)
        rows, steps = np.nonzero(np.isfinite(members.actual) & ~members.closed)
        inside = ((low <= members.actual) & (members.actual <= high))[rows, steps]
        sizes = members.size.argsort().argsort() * 3 // len(members)
        parts.append(
            pd.DataFrame(
                {
                    "inside": 100.0 * inside,
                    "window": window,
                    "step": steps * 3 // task.horizon,
                    "size": sizes[rows],
                }
            )
        )
    return pd.concat(parts) if parts else pd.DataFrame()


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--preset", default="fast", show_default=True)
@click.option("--windows", default=4, show_default=True)
@click.option("--series", default=300, show_default=True, help="The most of each set.")
@click.option("--only", default="", help="A pattern for the sets' names.")
def main(data: Path, preset: str, windows: int, series: int, only: str) -> None:
    click.echo(
        markdown(
            [
                [
                    "set",
                    "all",
                    "by window, latest first",
                    "early / middle / late steps",
                    "small / middle / large",
                ]
            ]
        )
    )
    for name in filter(re.compile(only).search, catalog(data)):
        with threadpool_limits(1):
            rows = covered(BenchmarkSet.open(data, name), preset, windows, series)
        if len(rows):
            parts = [
                " / ".join(f"{share:.0f}" for share in rows.groupby(by)["inside"].mean())
                for by in ("window", "step", "size")
            ]
            click.echo(f"| {name} | {rows['inside'].mean():.1f} | {' | '.join(parts)} |")


if __name__ == "__main__":
    main()
