"""Time whole commands beside statsforecast, on 72-point monthly series with horizon 18.

    python scripts/benchmarks/scale.py /tmp/scale default:100000 spark-ets-arima:100

A case is NAME:SERIES, where NAME is a preset, `floor` or a peer. With `:alike` after it, 99% of the
series are equal, and so fall into one cluster. With `:long`, each has two million points. With `:levels`,
they are items in 100 stores, with four crossed levels above them. Cases that
the folder's results.jsonl already holds are skipped. A preset may end in `@spark` or `@local` to force
the engine, or in `@baseline` to run the checkout that --baseline names.
Nothing else should run on the machine.
"""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.signal import lfilter

from benchmark_sets import append_result, markdown, saved_results
from scale_peers import CASES, HORIZON
from timing import PROCESSES, timed_run

_LENGTH, _FILE_SERIES = 72, 25_000
_LONG = 2_000_000
_LEVELS = ("total", "store", "item", "region,dept")
_DEFAULT_CASES = (
    "default:100000 spark-ets-arima:100 local-ets-arima:100 fast:100000 fast:300000 "
    "spark-seasonal-naive:10000 local-seasonal-naive:300000 floor:300000 fast:1000000 "
    "default:1000000 local-mlforecast:100000 fast:300000:alike fast:5:long fast:10 default:10"
)


def write_series(folder: Path, series: int, alike: bool, levels: bool = False) -> None:
    """Each has its own level, trend, strength of season and autocorrelated noise."""
    folder.mkdir()
    months = np.arange(_LENGTH)
    dates = (np.datetime64("2018-01") + months).astype("M8[D]")
    for first in range(0, series, _FILE_SERIES):
        count, random = min(_FILE_SERIES, series - first), np.random.default_rng(first)
        level, slope, strength, phase, spread = (
            random.uniform(low, high, (count, 1))
            for low, high in ((2, 9), (-0.004, 0.01), (-0.1, 0.3), (0, 2 * np.pi), (0.01, 0.2))
        )
        season = np.maximum(strength, 0) * np.sin(2 * np.pi * months / 12 + phase)
        noise = spread * lfilter([1], [1, -0.6], random.normal(size=(count, _LENGTH)))
        values = np.exp(level + slope * months + season + noise).round(2)
        if alike:
            values[count // 100 :] = 100 + months + months % 12
        ids = pa.array([f"s{number}" for number in range(first, first + count)])
        table = {
            "unique_id": ids.take(np.repeat(np.arange(count), _LENGTH)),
            "ds": np.tile(dates, count),
            "y": values.ravel(),
        }
        if levels:
            item, store = np.divmod(np.repeat(np.arange(first, first + count), _LENGTH), 100)
            table |= {"item": item, "store": store, "dept": item % 20, "region": store % 5}
        pq.write_table(pa.table(table), folder / f"{first}.parquet")


def write_long_series(folder: Path, series: int) -> None:
    """Each is a daily cycle with noise, by the minute."""
    folder.mkdir()
    minutes = np.arange(_LONG)
    for number in range(series):
        noise = np.random.default_rng(number).normal(size=_LONG)
        table = {
            "unique_id": np.full(_LONG, number),
            "ds": (np.datetime64("2018-01-01T00:00") + minutes).astype("M8[us]"),
            "y": 100 + 10 * np.sin(2 * np.pi * minutes / 1440) + noise,
        }
        pq.write_table(pa.table(table), folder / f"{number}.parquet")


def run_ours(preset: str, words: list[str], output: Path, baseline: Path | None) -> dict[str, Any]:
    preset, _, variant = preset.partition("@")
    engine = ["--set", f"engine={variant}"] * (variant in ("spark", "local"))
    checkout = baseline if variant == "baseline" else None
    return timed_run([*words, f"--preset={preset}", *engine], output, checkout)


def run_peer(name: str, data: Path, output: Path) -> dict[str, Any]:
    script = Path(__file__).with_name("scale_peers.py")
    printed = subprocess.check_output([sys.executable, script, name, data, output], text=True)
    return {"seconds": float(printed.split()[-1]), "stages": {}, "megabytes": {}}


def table(results: list[dict[str, Any]]) -> str:
    header = ["case", "series", "s", "ms per series", *(f"{kind}, MB" for kind in PROCESSES)]
    rows = [
        [
            f"{one['name']} {one['shape']}".strip(),
            f"{one['series']:,}",
            f"{one['seconds']:.1f}",
            f"{1000 * one['seconds'] / one['series']:.3g}",
            *(one["megabytes"].get(kind, "") for kind in PROCESSES),
            ", ".join(f"{stage} {seconds:.0f}" for stage, seconds in one["stages"].items()),
        ]
        for one in results
    ]
    return markdown([[*header, "stages, s"], *rows])


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, resolve_path=True, path_type=Path))
@click.argument("cases", nargs=-1)
@click.option("--baseline", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.option("--options", default="", help="Further options of the command, in one string.")
def main(folder: Path, cases: list[str], baseline: Path | None, options: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    results, output = folder / "results.jsonl", folder / "scale-output"
    for case in cases or _DEFAULT_CASES.split():
        name, count, shape = f"{case}:".split(":")[:3]
        if shape not in ("", "alike", "long", "levels"):
            raise click.UsageError(f"{case}: the third part is alike, long or levels.")
        label = {"name": name, "series": int(count), "shape": shape}
        data = folder / f"series-{count}{shape}"
        if not any(label.items() <= saved.items() for saved in saved_results(results)):
            words = ["forecast", f"--input={data}", f"--horizon={HORIZON}"]
            words += [f"--aggregate={one}" for one in _LEVELS if shape == "levels"]
            words += shlex.split(options)
            if not data.exists() and shape == "long":
                write_long_series(data, int(count))
            elif not data.exists():
                write_series(data, int(count), shape == "alike", shape == "levels")
            try:
                found = (
                    run_peer(name, data, output)
                    if name in CASES
                    else run_ours(name, words, output, baseline)
                )
            finally:
                shutil.rmtree(output, ignore_errors=True)
            append_result(results, label | found)
    click.echo(table(saved_results(results)))


if __name__ == "__main__":
    main()
