import json
import re
import subprocess
import sys

import pandas as pd
import pytest

from flockcast import Forecaster, Run
from local_cluster import connect_server
from samples import CHEAP, assert_same_forecasts, read_table

START = """
import json, sys
from pyspark.sql import SparkSession
from flockcast import Forecaster
from flockcast.cli.main import main

spark = SparkSession.builder.getOrCreate()
assert "connect" in type(spark).__module__
history, forecaster = sys.argv[1], Forecaster(6, config=json.loads(sys.argv[2]))
"""


@pytest.fixture(scope="module")
def server(installed, tmp_path_factory):
    with connect_server(tmp_path_factory.mktemp("server"), installed) as url:
        yield installed | {"SPARK_REMOTE": url}


@pytest.fixture
def client(server, history, tmp_path):
    """One process holds one kind of session, so the client has a process of its own."""

    def run(code):
        command = [sys.executable, "-c", START + code, history, json.dumps(CHEAP)]
        done = subprocess.run(
            command, env=server, cwd=tmp_path, capture_output=True, text=True, timeout=1200
        )
        assert done.returncode == 0, re.sub(r"\tat .*\n", "", done.stderr)[-5000:]
        assert "UNRESOLVED_ROUTINE" not in done.stderr
        return done.stdout

    return run


@pytest.mark.scenario
def test_connect_reads_and_writes_catalog_tables_with_the_forecasts_of_a_local_run(
    client, trained, tmp_path
):
    printed = client("""
spark.read.parquet(history).write.format("delta").saveAsTable("default.sales")
run = forecaster.forecast("default.sales", "spark_catalog.planning", run_id="remote")
run.export("forecasts", "forecasts.parquet")
run.report("report.html")
print(*sorted(row["tableName"] for row in spark.sql("SHOW TABLES IN planning").collect()))
run.override(spark.createDataFrame([(10, "a fair")], "percent int, reason string"), run_id="plan")
view = spark.table("planning.current_forecasts").toPandas()
print(*set(view["run_id"]), len(view) == 180, view["forecast"].sum() / view["model_forecast"].sum())
""")
    tables, plan = (line.split() for line in printed.splitlines())
    shown = ["anomalies", "clusters", "forecasts", "member_forecasts", "series", "weights"]
    assert set(tables) == {
        *shown,
        *(f"current_{one}" for one in shown),
        "artifacts",
        "current",
        "models",
        "runs",
    }
    assert plan[:2] == ["plan", "True"]
    assert float(plan[2]) == pytest.approx(1.1)
    assert "Typical series" in (tmp_path / "report.html").read_text("utf-8")
    remote = pd.read_parquet(tmp_path / "forecasts.parquet").sort_values(["unique_id", "step"])
    columns = ["run_id", "unique_id", "step", "forecast", "lo_95", "hi_80"]
    assert_same_forecasts(
        remote.reindex(columns=columns).reset_index(drop=True),
        read_table(trained, "forecasts")[columns],
    )


@pytest.mark.scenario
def test_a_killed_rerun_needs_no_old_version_and_a_notebooks_function_reaches_the_workers(client):
    printed = client("""
from flockcast import Run
from flockcast.engines.spark.delta_store import SparkStore
from flockcast.runs import publishing

def attempt(factor):
    members = {"mine": lambda values, horizon, season_length: [factor * values[-1]] * horizon}
    rows = spark.range(20).selectExpr("'a' AS unique_id", "id AS ds", "100.0D + id % 2 * 10 AS y")
    return Forecaster(1, members=members, combiner="mean").forecast(rows, "spark_catalog.killed", run_id="night")

def show():
    run = Run.current("spark_catalog.killed")
    print(round(run.to_pandas()["forecast"][0]), round(run.to_pandas("member_forecasts")["forecast"][0][0]))

attempt(1)
stage, roll_back = SparkStore.stage, publishing.roll_back
SparkStore.stage = lambda *given: sys.exit if given[1:3] == ("forecasts", "night") else stage(*given)
publishing.roll_back = lambda *_: None
try:
    attempt(0.9)
except SystemExit:
    SparkStore.stage, publishing.roll_back = stage, roll_back
spark.conf.set("spark.databricks.delta.retentionDurationCheck.enabled", "false")
spark.sql("VACUUM killed.member_forecasts RETAIN 0 HOURS").collect()
show()
attempt(0.9)
show()
print(spark.table("killed.forecasts").count())
""")
    assert printed == "110 110\n99 99\n1\n"


@pytest.mark.slow
def test_every_command_works_through_connect_on_a_path(spark, client, history, tmp_path):
    output = tmp_path / "out"
    Forecaster(6, config=CHEAP).forecast(history, output, run_id="local")
    printed = client("""
forecaster.forecast(history, "out", run_id="remote")
Forecaster().predict(history, "out", model_run="local", run_id="predicted")  # Now the current run.
forecaster.backtest(history, "out", windows=1, run_id="backtest").report()
earlier = spark.read.parquet(history).where("ds < '2019-09-01'")
forecaster.forecast(earlier, "out", run_id="earlier")
print(Forecaster().score(history, "out").metrics.count())
main(["prune", "--output", "out", "--keep", "1"])
""")
    assert printed == "30\nRemoved remote\n"
    assert_same_forecasts(*(read_table(output, "forecasts", one) for one in ("local", "predicted")))
    assert Run(output, "backtest").metrics.count() == 30 * 4


@pytest.mark.slow
def test_a_catalog_takes_column_names_with_spaces_and_a_run_without_global_models(client):
    printed = client("""
from samples import LOCAL
sales = spark.read.parquet(history).toDF("Article no.", "Order (date)", "y")
columns = {"id_col": "Article no.", "time_col": "Order (date)"}
run = Forecaster(2, config=LOCAL, **columns).forecast(sales, "spark_catalog.named")
print(run.forecasts.columns[1:3], run.forecasts.count())
""")
    assert printed == "['Article no.', 'Order (date)'] 60\n"


@pytest.mark.slow
@pytest.mark.parametrize("place", ["spark_catalog.widened", "out"])
def test_a_later_run_adds_a_time_without_a_zone_and_a_name_with_a_space(client, tmp_path, place):
    printed = client(f"""
from samples import LOCAL, long_table, seasonal
sales = long_table(seasonal(3, 40)).assign(**{{"Sales area": "north"}})
Forecaster(2, config=LOCAL, aggregate=["total"]).forecast(sales, "{place}")
later = Forecaster(2, config=LOCAL, aggregate=["Sales area"])
run = later.backtest(sales, "{place}", windows=1)
print(run.table("member_forecasts").where("cutoff IS NOT NULL").select("unique_id").distinct().count())
print(run.table("aggregate_forecasts").first()["Sales area"])
""")
    assert printed == "3\nnorth\n"
    if place == "out":  # The local engine's reader still opens it.
        assert "north" in set(read_table(tmp_path / place, "aggregate_forecasts")["Sales area"])


@pytest.mark.slow
@pytest.mark.parametrize("place", ["spark_catalog.resumed", "out"])
def test_a_killed_client_resumes_and_prune_spares_the_users_files(client, trained, tmp_path, place):
    client(f"""
import os, flockcast.runs.job as lifecycle
lifecycle.publish = lambda *_: os._exit(0)
forecaster.forecast(history, {place!r}, run_id="killed")
""")
    printed = client(f"""
import os, pathlib
run = forecaster.forecast(history, {place!r}, run_id="killed")
print(*run._record.resumed)
run.export("forecasts", "f.parquet")
if {place!r} == "out":
    folder = pathlib.Path("out/forecasts").absolute()
    (folder / "mine.csv").write_text("mine")
    os.utime(folder / "mine.csv", (0, 0))
    retention = "delta.deletedFileRetentionDuration = 'interval 0 seconds'"
    spark.sql(f"ALTER TABLE delta.`{{folder}}` SET TBLPROPERTIES ({{retention}})")
    forecaster.forecast(history, "out", run_id="later")
    main(["prune", "--output", "out", "--keep", "1"])
""")
    assert printed.startswith("packed fitted results\n")
    assert pd.read_parquet(tmp_path / "f.parquet")["forecast"].to_numpy() == pytest.approx(
        read_table(trained, "forecasts")["forecast"].to_numpy()
    )
    if place == "out":
        left = {one.name for one in (tmp_path / "out/forecasts").iterdir()}
        assert left == {"_delta_log", "mine.csv", "run_id=later"}
