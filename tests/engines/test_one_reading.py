"""Both engines read the same rows, or give the same refusal, however Spark cuts the files."""

import csv
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from flockcast import InputError
from flockcast.config.loading import load_settings
from flockcast.engines.local.engine import Workers
from flockcast.engines.local.rows import LocalRows
from flockcast.engines.spark.engine import SparkEngine
from flockcast.engines.spark.frame import SparkFrame
from flockcast.engines.spark.session import run_settings
from flockcast.engines.spark.sources import read_rows
from flockcast.runs.input import FromStoredRun, read_input
from flockcast.storage.sources import open_source
from samples import LOCAL

MONTHS = pd.date_range("2021-01-01", periods=14, freq="MS")
NAMES = ["007", "Kraków", 'pipe 12"', "a, b; c", "Wrocław Śródmieście"]


def awkward_file(random, names, layout):
    """Return its bytes, its values by id, and its number of rows that hold none."""
    values = random.integers(1, 999, (len(names), len(MONTHS)))
    dates = list(MONTHS.strftime("%d.%m.%Y"))
    header = ["unique_id", "ds", "y", "note"] if layout == "long" else ["unique_id", *dates]
    rows = [[name, *own] for name, own in zip(names, values, strict=True)]
    if layout == "long":
        notes = ["", "ok", "two\nlines" if random.random() < 0.4 else " padded "]
        rows = [
            [name, *pair, random.choice(notes)]
            for name, *own in rows
            for pair in zip(dates, own, strict=True)
        ]
    total = ["Total", "", values.sum()] if layout == "long" else ["Total", *values.sum(axis=0)]
    extras = [[], header][: random.integers(3)]
    margins = [total, ["Source: ERP"]][: random.integers(3 if layout == "long" else 2)]
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=random.choice([*",;\t|"]),
        lineterminator=random.choice(["\n", "\r\n"]),
        quoting=int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(
        [*[["Sales"], []] * random.integers(2), header, *rows[:1], *extras, *rows[1:], *margins]
    )
    encoding = random.choice(
        ["utf-8", "utf-8-sig", "utf-16", "cp1250" if NAMES[-1] in names else "cp1252"]
    )
    data = text.getvalue()[: -1 if random.random() < 0.3 else None].encode(encoding)
    return data, dict(zip(names, values.tolist(), strict=True)), len(margins) + (len(extras) == 2)


@pytest.fixture
def small_parts(spark, monkeypatch):
    monkeypatch.setattr("flockcast.engines.interface.CHUNK_BYTES", 90)
    monkeypatch.setattr("flockcast.stages.reading.HEAD_BYTES", 1000)
    monkeypatch.setattr("flockcast.input.text_files.HEAD_BYTES", 1000)
    spark.conf.set("spark.sql.files.maxPartitionBytes", 700)
    spark.conf.set("spark.sql.files.openCostInBytes", 0)
    yield
    for key in ("maxPartitionBytes", "openCostInBytes"):
        spark.conf.unset(f"spark.sql.files.{key}")


def opened(spark, engine, data, **options):
    settings = load_settings({"horizon": 1, **LOCAL, **options})
    source = open_source(data, settings)
    if engine == "local":
        return LocalRows.of(source, settings, Workers()), settings
    return read_rows(SparkEngine(spark), source, settings), settings


@pytest.mark.parametrize("seed", range(4))
def test_awkward_files_read_alike_and_every_line_is_accounted_for(
    spark, small_parts, tmp_path, seed
):
    random, layout = np.random.default_rng(seed), "long" if seed else "time-columns"
    expected, left_out = {}, 0
    for at in range(4):
        names = [
            f"{name} {at}" * (name != NAMES[-1]) or name for name in NAMES[: 5 if at == 0 else 4]
        ]
        data, values, extra = awkward_file(random, names, layout)
        (tmp_path / f"{at}.csv").write_bytes(data)
        expected, left_out = expected | values, left_out + extra
    with run_settings(spark):
        local, remote = (
            opened(spark, one, tmp_path, layout=layout)[0] for one in ("local", "spark")
        )
        tables = local.table, SparkFrame.of(remote.frame, remote.schema).collect()
    for table in tables:
        assert (
            table.to_pandas().sort_values("ds").groupby("unique_id")["y"].agg(list).to_dict()
            == expected
        )
    assert local.reading == remote.reading
    assert local.reading.left_out == left_out


def test_a_late_stray_quote_gets_the_same_refusal_with_its_line(spark, small_parts, tmp_path):
    lines = [f"a,{at},1,ok" for at in range(200)]
    lines[150] = 'a,150,1,"rush order'
    (tmp_path / "a.csv").write_text("\n".join(["unique_id,ds,y,note", *lines]))
    for engine in ("local", "spark"):
        with pytest.raises(InputError, match=r"a\.csv: The quotes .* from line 152 on"):
            opened(spark, engine, tmp_path)


def last_values(spark, engine, data, **options):
    with run_settings(spark):
        rows, settings = opened(spark, engine, data, duplicates="last", **options)
        found = read_input(rows, None, settings, FromStoredRun())
        return found.in_memory().batch.values.tolist()


def rows_of(*values):
    return pa.table(
        {"unique_id": ["a"] * len(values), "ds": [1, 2, 2][-len(values) :], "y": list(values)}
    )


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_last_means_the_later_commit_and_line_until_delta_rewrites_the_files(
    spark, tmp_path, engine
):
    for values in ((1.0, 2.0, 3.0), (4.0,), (6.0, 5.0)):
        write_deltalake(tmp_path, rows_of(*values), mode="append")
    assert last_values(spark, engine, tmp_path) == [1, 5]
    DeltaTable(tmp_path).optimize.compact()
    with pytest.raises(InputError, match="cannot tell which is later"):
        last_values(spark, engine, tmp_path)


def test_a_dataframe_has_a_last_row_only_if_it_is_sorted_and_case_tells_columns_apart(spark):
    rows = spark.createDataFrame(rows_of(1.0, 2.0, 3.0).to_pandas()).repartition(2)
    ordered = rows.orderBy(rows["y"].desc()).selectExpr("*", "'x' AS UNIQUE_ID")
    assert last_values(spark, "spark", ordered, static_col="UNIQUE_ID") == [1, 2]
    with pytest.raises(InputError, match="keep no order"):
        last_values(spark, "spark", rows)
