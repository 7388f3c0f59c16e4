"""Time the reading and packing of one CSV file of daily sales, on both engines.

    python scripts/benchmarks/reading.py --baseline CHECKOUT

Nothing else should run on the machine.
"""

import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmark_sets import markdown
from timing import timed_run

_DAYS = 500
_CHEAPEST = ["--horizon=1", "--set=members={naive: naive}", "--set=validation.series=20"]


@click.command(help=__doc__)
@click.option("--series", default=4000, show_default=True)
@click.option("--baseline", type=click.Path(exists=True, resolve_path=True, path_type=Path))
def main(series: int, baseline: Path | None) -> None:
    days, table = pd.date_range("2023-01-01", periods=_DAYS).strftime("%d.%m.%Y"), []
    rows = pd.DataFrame(
        {
            "unique_id": np.repeat([f"Größe {one}, rot" for one in range(series)], _DAYS),
            "ds": np.tile(days, series),
            "y": np.random.default_rng(0).gamma(2, 50, series * _DAYS).round(1),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder, "sales.csv"), sep=";", decimal=",", index=False)
        for checkout in dict.fromkeys([None, baseline]):
            table.append(["the baseline" if checkout else "this checkout"])
            for engine in ("local", "spark"):
                words = ["forecast", f"--input={file}", f"--set=engine={engine}", *_CHEAPEST]
                found = timed_run(words, Path(folder, f"out-{engine}-{len(table)}"), checkout)
                later = ("train and validate", "forecast", "write")
                table[-1].append(
                    f"{found['seconds'] - sum(found['stages'][one] for one in later):.0f}"
                )
    click.echo(
        markdown([[f"seconds until {len(rows):,} rows are packed", "local", "Spark"], *table])
    )


if __name__ == "__main__":
    main()
