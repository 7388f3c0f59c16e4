"""Time whole commands beside statsforecast, on 72-point monthly series with horizon 18.

    python scripts/benchmarks/scale.py /tmp/scale default:100000 spark-ets-arima:100

A case is NAME:SERIES, where NAME is a preset, `floor` or a peer. With `:alike` after it, 99% of the
series are equal, and so fall into one cluster. With `:long`, each has two million points. With `:levels`,
they are items in 100 stores, with four crossed levels above them. `:daily` gives 90 days of sales with prices,
promotions and totals, and `:hourly` 60 days of loads with a temperature. Cases that
the folder's results.jsonl already holds are skipped. A preset may end in `@spark` or `@local` to force
the engine, or in `@baseline` to run the checkout that --baseline names.
Nothing else should run on the machine.
"""

import os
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
from scale_peers import CASES, DAILY_HORIZON, HORIZON
from timing import PROCESSES, timed_run

_LENGTH, _FILE_SERIES = 72, 25_000
_LONG = 2_000_000
_LEVELS = ("total", "store", "item", "region,dept")
_DEFAULT_CASES = (
    "default@spark:20000:daily default:80000:daily daily-mlforecast:20000:daily daily-mlforecast:80000:daily "
    "default:1000000:daily default:10000:hourly default:100000 spark-ets-arima:100"
)


def daily_sales(
    numbers: np.ndarray, days: np.ndarray, random: np.random.Generator
) -> dict[str, Any]:
    """Counts of items in four stores, with busy weekends, a price that changes by the week, and promotions."""
    item, store = np.divmod(numbers, 4)
    promo = 1.0 * (random.random((len(numbers), len(days))) < 0.05)
    cuts = np.where(random.random((len(numbers), len(days) // 7 + 1)) < 0.1, 0.8, 1)[:, days // 7]
    rate = (
        random.lognormal(-0.3, 1.2, numbers.shape)
        * (1 + 0.3 * (days % 7 > 4))
        * (1 + 0.6 * promo)
        / cuts**2
    )
    price = (random.uniform(1, 9, numbers.shape) * cuts).round(2)
    columns = {
        "item": item,
        "store": store,
        "dept": item % 7,
        "ds": np.datetime64("2024-01-01") + days,
    }
    return columns | {"price": price, "promo": promo, "y": 1.0 * random.poisson(rate)}


def hourly_loads(
    numbers: np.ndarray, hours: np.ndarray, random: np.random.Generator
) -> dict[str, Any]:
    """Loads with a daily and a weekly pattern, which both cold and heat raise."""
    weather, noise = (
        lfilter([1], [1, -kept], random.normal(size=(len(numbers), len(hours))))
        for kept in (0.98, 0.8)
    )
    temperature = (17 + weather - 4 * np.cos(2 * np.pi * (hours - 3) / 24)).round(1)
    pattern = 1 + 0.5 * (np.abs(hours % 24 - 14) < 6) * (hours // 24 % 7 < 5)
    load = (
        random.lognormal(2, 1, numbers.shape)
        * (pattern + 0.04 * np.abs(temperature - 17))
        * np.exp(0.03 * noise)
    )
    times = (np.datetime64("2024-01-01T00") + hours).astype("M8[us]")
    return {"unique_id": numbers, "ds": times, "temperature": temperature, "y": load.round(3)}


_PLANNED = {
    "daily": (
        daily_sales,
        90,
        DAILY_HORIZON,
        "--id-col=item --id-col=store --static-col=dept --known-col=price --known-col=promo "
        "--aggregate=item --aggregate=store --aggregate=total",
    ),
    "hourly": (hourly_loads, 60 * 24, 48, "--known-col=temperature"),
}
"""By shape: its rows, its length, its horizon and its options."""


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


def write_planned_series(folder: Path, series: int, shape: str) -> None:
    """Write the history, and beside it the future of its known columns."""
    future = folder.with_name(f"{folder.name}-future")
    rows_of, length, horizon, _ = _PLANNED[shape]
    for made in (folder, future):
        made.mkdir()
    count = _FILE_SERIES * _LENGTH // length
    for first in range(0, series, count):
        numbers = np.arange(first, min(first + count, series))[:, None]
        columns = rows_of(numbers, np.arange(length + horizon), np.random.default_rng(first))
        cells = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
        past, ahead = (
            pa.table({name: values[:, part].ravel() for name, values in cells.items()})
            for part in (slice(length), slice(length, None))
        )
        pq.write_table(past, folder / f"{first}.parquet")
        pq.write_table(ahead.drop_columns("y"), future / f"{first}.parquet")


def run_ours(preset: str, words: list[str], output: Path, baseline: Path | None) -> dict[str, Any]:
    preset, _, variant = preset.partition("@")
    engine = ["--set", f"engine={variant}"] * (variant in ("spark", "local"))
    checkout = baseline if variant == "baseline" else None
    return timed_run([*words, f"--preset={preset}", *engine], output, checkout)


def run_peer(name: str, data: Path, output: Path) -> dict[str, Any]:
    script, before = Path(__file__).with_name("scale_peers.py"), sum(os.times()[2:4])
    printed = subprocess.check_output([sys.executable, script, name, data, output], text=True)
    times = {"seconds": float(printed.split()[-1]), "cpu_seconds": sum(os.times()[2:4]) - before}
    return times | {"stages": {}, "megabytes": {}}


def table(results: list[dict[str, Any]]) -> str:
    header = [
        "case",
        "series",
        "s",
        "CPU s",
        "ms per series",
        "jobs",
        *(f"{kind}, MB" for kind in PROCESSES),
    ]
    rows = [
        [
            f"{one['name']} {one['shape']}".strip(),
            f"{one['series']:,}",
            f"{one['seconds']:.1f}",
            f"{one['cpu_seconds']:.0f}",
            f"{1000 * one['seconds'] / one['series']:.3g}",
            one.get("jobs", ""),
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
        if shape not in ("", "alike", "long", "levels", *_PLANNED):
            raise click.UsageError(
                f"{case}: the third part is alike, long, levels, daily or hourly."
            )
        label = {"name": name, "series": int(count), "shape": shape}
        data = folder / f"series-{count}{shape}"
        if not any(label.items() <= saved.items() for saved in saved_results(results)):
            words = ["forecast", f"--input={data}", f"--horizon={HORIZON}"]
            words += [f"--aggregate={one}" for one in _LEVELS if shape == "levels"]
            if shape in _PLANNED:
                *_, horizon, flags = _PLANNED[shape]
                words += [f"--future={data}-future", f"--horizon={horizon}", *flags.split()]
            words += shlex.split(options)
            if not data.exists() and shape in _PLANNED:
                write_planned_series(data, int(count), shape)
            elif not data.exists() and shape == "long":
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
