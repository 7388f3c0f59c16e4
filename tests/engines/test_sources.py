import time
from datetime import date
from decimal import Decimal
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from flockcast import Forecaster, InputError
from flockcast.config.loading import load_settings
from flockcast.engines.local.engine import Workers
from flockcast.engines.local.rows import LocalRows
from flockcast.engines.spark.engine import SparkEngine
from flockcast.engines.spark.frame import SparkFrame
from flockcast.engines.spark.session import run_settings
from flockcast.engines.spark.sources import read_rows
from flockcast.input.columns import ORDER
from flockcast.input.options import InputOptions
from flockcast.input.profile import KeyColumns
from flockcast.runs.engines import spark_engine, spark_rows
from flockcast.storage.sources import CatalogTable, open_source
from samples import LOCAL, long_table, read_table

NAIVE = {"members": {"naive": "naive"}, "validation": {"windows": 1}}


def read_on_both(spark, place, **options):
    """Return what Spark reads, once the other engine has read the same rows and checksum."""
    settings = load_settings({"horizon": 1, **options})
    source = open_source(place, settings)
    with run_settings(spark):
        rows = read_rows(SparkEngine(spark), source, settings)
        table, key_columns = (
            SparkFrame.of(rows.frame, rows.schema).collect(),
            KeyColumns.of(rows.schema, settings),
        )
        profile = rows.profile(key_columns)
    if not isinstance(source, CatalogTable):
        local = LocalRows.of(source, settings, Workers())
        order = [(name, "ascending") for name in table.column_names]
        assert local.table.select(table.column_names).sort_by(order) == table.sort_by(order)
        assert local.profile(key_columns).checksum == profile.checksum
    return table, profile


def rows_of(spark, place, **options):
    return sorted(
        tuple(row.values()) for row in read_on_both(spark, place, **options)[0].to_pylist()
    )


def test_a_planners_export_works_as_it_is(spark, command, tmp_path):
    lines = [
        f"Süd;000123;{day:02}.{month:02}.2023;1.000,5"
        for month in (1, 2, 4, 5, 6)
        for day in (1, 9 + month)
    ]
    header = 'Région (EU);art. "no";Order Date;Sales'
    (tmp_path / "orders.csv").write_bytes(
        "\r\n".join(["Orders 2023", "", header, *lines]).encode("cp1252")
    )
    columns = [
        "--id-col",
        "Région (EU)",
        "--id-col",
        'art. "no"',
        "--time-col",
        "Order Date",
        "--target-col",
        "Sales",
    ]
    options = [
        "--freq",
        "MS",
        "--duplicates",
        "sum",
        "--fill",
        "zero",
        "--horizon",
        1,
        "--set",
        "members={naive: naive}",
    ]
    status, printed, _ = command(
        "forecast",
        "--input",
        tmp_path / "orders.csv",
        "--output",
        tmp_path / "out",
        *columns,
        *options,
    )
    row = read_table(tmp_path / "out", "forecasts").iloc[0]
    assert (status, *row[["Région (EU)", 'art. "no"', "Order Date", "forecast"]]) == (
        0,
        "Süd",
        "000123",
        date(2023, 7, 1),
        2001,
    )
    for noted in ("duplicates", "absent periods"):
        assert f"1 series noted: {noted}" in printed
    assert "Read: 10 rows (0 without a value), and 0 rows left out" in printed
    assert "Read: periods 2023-01-01 to 2023-06-01; Sales totals 10,005\n" in printed


def test_typed_ids_a_decimal_target_and_zoned_nanoseconds_come_back_as_they_went_in(
    spark, tmp_path
):
    times = pd.date_range("2023-10-28 20:00", periods=9, freq="h", tz="Europe/Berlin")
    ids = {
        "shop": pa.array([2**60 + 1] * 6),
        "since": pa.array([date(2020, 2, 29)] * 6),
        "part": pa.array([None] * 6, pa.int8()),
    }
    table = pa.table(
        ids | {"ds": pa.array(times[:6]), "y": pa.array([Decimal(at) / 4 for at in range(6)])}
    )
    pq.write_table(table, tmp_path / "in.parquet")
    Forecaster(3, id_col=list(ids), config=NAIVE).forecast(
        tmp_path / "in.parquet", tmp_path / "out"
    )
    found = read_table(tmp_path / "out", "forecasts")
    assert found["ds"].tolist() == times[6:].tolist()
    assert (
        found["shop"][0],
        found["since"][0],
        found["part"].isna().all(),
        found["forecast"][0],
    ) == (2**60 + 1, date(2020, 2, 29), True, 1.25)


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_days_stay_at_midnight_whatever_the_sessions_zone(spark, tmp_path, zone):
    times = pd.date_range("2023-10-20", periods=12, freq="D", tz=zone)
    spark.conf.set("spark.sql.session.timeZone", "America/Sao_Paulo")
    try:
        Forecaster(4, config=NAIVE).forecast(
            pd.DataFrame({"unique_id": 1, "ds": times[:8], "y": range(8)}), tmp_path
        )
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    assert read_table(tmp_path, "forecasts")["ds"].tolist() == times[8:].tolist()


def test_a_folder_of_differently_saved_files_is_read_by_spark(spark, tmp_path):
    (tmp_path / "a.csv").write_bytes("Title\nunique_id;ds;y\nÄ;13.01.2024;1,5\n\n".encode("cp1252"))
    (tmp_path / "b.csv").write_bytes(
        '"Y","ds","unique_id"\n"2,5",02.02.2024,007\n'.encode("utf-8-sig")
    )
    (tmp_path / "c.csv").write_bytes("unique_id\tds\ty\r\nЖ\t03.02.2024\t3\r\n".encode("utf-16"))
    assert rows_of(spark, tmp_path) == [
        ("007", date(2024, 2, 2), 2.5),
        ("Ä", date(2024, 1, 13), 1.5),
        ("Ж", date(2024, 2, 3), 3),
    ]
    (tmp_path / "d.csv").write_text("unique_id,ds,y\nx,04.02.2024,many\n")
    with pytest.raises(InputError, match="'many'"):
        rows_of(spark, tmp_path)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('unique_id,ds,y\n"a\nb",2024-01-01,"1,000.5"\n c ,2024-01-02,7\n', {}),
        (
            "id,name,Jan 2024,Feb 2024\n1,x,1,2\n2,y,3,4\n",
            {"layout": "time-columns", "id_col": "id"},
        ),
        ("ds,a,b\n2024-01-01 10:00,1,2\n2024-01-01 11:00,3,4\n", {"layout": "series-columns"}),
    ],
    ids=["long", "time-columns", "series-columns"],
)
def test_a_large_file_reads_like_a_small_one(spark, tmp_path, monkeypatch, text, options):
    (tmp_path / "in.csv").write_text(text)
    small = rows_of(spark, tmp_path / "in.csv", **options)
    monkeypatch.setattr("flockcast.storage.sources.DRIVER_BYTES", 1)
    assert rows_of(spark, tmp_path / "in.csv", **options) == small
    assert len(small) >= 2


def test_a_delta_input_gives_its_current_rows_only(spark, tmp_path):
    for value in (1.0, 2.0):
        write_deltalake(
            tmp_path,
            pa.table({"unique_id": ["a b"], "ds": [1], "y": [value]}),
            mode="overwrite",
            partition_by="unique_id",
        )
    assert rows_of(spark, tmp_path) == [("a b", 1, 2)]


@pytest.mark.embedded
def test_a_delta_input_with_deletion_vectors_is_refused_by_name(spark, tmp_path):
    write_deltalake(
        tmp_path,
        pa.table({"unique_id": ["a"], "ds": [1], "y": [1.0]}),
        configuration={"delta.enableDeletionVectors": "true"},
    )
    with pytest.raises(InputError, match="deletion vectors"):
        rows_of(spark, tmp_path)


def test_a_table_is_read_by_name(spark):
    spark.sql("SELECT 'a' AS unique_id, 1 AS ds, 2.0D AS y").createOrReplaceTempView("sales")
    assert rows_of(spark, "sales") == [("a", 1, 2)]
    with pytest.raises(InputError, match="no such file or table"):
        rows_of(spark, "absent")


def test_covariates_reach_the_models_on_spark(spark, tmp_path):
    offers = np.random.default_rng(0).random((20, 43)) < 0.3
    whole = long_table(100.0 + 80 * offers, freq="W").assign(
        offer=np.where(offers.ravel(), "yes", "no"), shop="north"
    )
    past, future = whole.groupby("unique_id").head(40), whole.groupby("unique_id").tail(3)
    options = {
        "known_col": "offer",
        "static_col": "shop",
        "holidays": "DE",
        "set": {"members.global": "lightgbm"},
    }
    Forecaster(3, config=LOCAL, **options).forecast(
        past, tmp_path, future=future[["unique_id", "ds", "offer"]]
    )
    both = read_table(tmp_path, "forecasts").merge(future, on=["unique_id", "ds"])
    assert len(both) == 60
    assert (both["forecast"] - both["y"]).abs().mean() < 15  # Without the offers it is 24 at best.


IDS = ["007", "7", "a b", "50%", "x%20y", "Köln/Ж", "c+d=e"]


def write_piece(rows, folder, random):
    """Save rows below a random folder, perhaps with their id in its name and other types."""
    folder = folder / random.choice(["", "part 1", "2023/q%201", "ü/[old]"])
    if rows["unique_id"].nunique() == 1 and random.random() < 0.7:
        folder = folder / f"unique_id={quote(rows['unique_id'].iloc[0], safe='')}"
        folder, rows = folder / random.choice(["", "more"]), rows.drop(columns="unique_id")
    folder.mkdir(parents=True, exist_ok=True)
    kinds = {"y": random.choice(["int32", "float64"]), "ds": f"M8[{random.choice(['ms', 'ns'])}]"}
    rows = rows.astype(kinds)[random.permutation(rows.columns)]
    rows.to_parquet(folder / f"{random.integers(10**9)}.parquet", index=False)


@pytest.mark.parametrize("seed", range(6))
def test_however_a_panel_is_cut_the_same_series_and_totals_are_read(spark, tmp_path, seed):
    random = np.random.default_rng(seed)
    whole = long_table({name: random.integers(1, 999, 12) for name in IDS})
    rows = whole.sample(frac=1, random_state=seed)
    by_id = rows["unique_id"].where(rows["unique_id"].isin(random.choice(IDS, 3)), "mixed")
    for at, (_, piece) in enumerate(rows.groupby([by_id, random.integers(2, size=len(rows))])):
        if seed % 3:
            write_piece(piece, tmp_path, random)
        else:
            (tmp_path / f"ü {at % 3}%20").mkdir(exist_ok=True)
            file = tmp_path / f"ü {at % 3}%20/{at}.csv"
            piece[random.permutation(piece.columns)].to_csv(file, index=False, sep=",;"[at % 2])
    table, profile = read_on_both(spark, tmp_path)
    assert (profile.rows, profile.totals.sum()) == (len(whole), whole["y"].sum())
    found = table.to_pandas().astype(whole.dtypes)
    assert sorted(found.itertuples(index=False)) == sorted(whole.itertuples(index=False))


def test_partitions_of_plain_timestamps_ignore_the_machines_zone(spark, tmp_path, monkeypatch):
    whole = long_table({name: [1, 2] for name in IDS}, freq="h").astype({"ds": "M8[us]"})
    write_deltalake(tmp_path, whole, partition_by=["ds", "unique_id"])
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Asia/Tokyo")
        time.tzset()
        found = rows_of(spark, tmp_path)
    time.tzset()
    assert found == sorted(whole.itertuples(index=False, name=None))


def test_a_part_of_a_delta_table_is_not_read_as_plain_files(spark, tmp_path):
    write_deltalake(tmp_path / "t", long_table({"a": [1]}), partition_by="unique_id")
    for place in (tmp_path, tmp_path / "t/unique_id=a"):
        with pytest.raises(InputError, match="files of the Delta table"):
            rows_of(spark, place)


@pytest.mark.parametrize(
    ("kept", "options", "message"),
    [(1, {"freq": "D"}, "the data is monthly"), (0.3, {}, "mostly gaps")],
)
def test_one_series_that_is_mostly_gaps_is_refused(spark, tmp_path, kept, options, message):
    frame = long_table({"a": range(60)}).sample(frac=kept, random_state=0)
    with pytest.raises(InputError, match=message):
        Forecaster(1, config=NAIVE, **options).forecast(frame, tmp_path)


def test_ids_that_only_look_alike_are_named(spark, tmp_path):
    frame = long_table({"New York": range(4), "New\xa0York": [5], "Newark": range(4)})
    Forecaster(1, config=NAIVE).forecast(frame, tmp_path)
    notes = read_table(tmp_path, "series").set_index("unique_id")["notes"]
    assert notes["New York"] == "look-alike ids: 'New York' and 'New\\xa0York' are separate series"
    assert notes["Newark"] == ""


@pytest.mark.parametrize("name", ["_export.csv", "sales 10:30.csv", "_export.parquet"])
def test_a_file_that_hadoop_would_miss_is_read_on_spark(spark, tmp_path, monkeypatch, name):
    monkeypatch.setattr("flockcast.storage.sources.DRIVER_BYTES", 0)
    rows = pd.DataFrame({"unique_id": "a", "Year": 2020, "Month": [1, 2, 2], "y": [1.0, 2.0, 4.0]})
    (rows.to_csv if name.endswith("csv") else rows.to_parquet)(tmp_path / name, index=False)
    options = InputOptions(time_col=["Year", "Month"], duplicates="last")
    read = spark_rows(spark_engine(), open_source(tmp_path / name, options), options)
    found = read.frame.toDF(*read.schema.names).toPandas().sort_values(ORDER)
    assert list(zip(found["Year_Month"].astype(str), found["y"], strict=True)) == [
        ("2020-01-01", 1),
        ("2020-02-01", 2),
        ("2020-02-01", 4),
    ]
