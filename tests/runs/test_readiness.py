"""What can fail does so before any work, and names mean what the platform means by them."""

from types import SimpleNamespace

import pytest
from pyspark.errors import AnalysisException

from flockcast import Forecaster, InputError, RunError
from flockcast.engines.spark.delta_store import SparkStore, open_on_spark
from flockcast.engines.spark.engine import SparkEngine, check_executors


def test_a_run_that_needs_tensorflow_and_lacks_it_says_so_first(
    past, tmp_path, monkeypatch, without_spark
):
    monkeypatch.setattr("flockcast.runs.checks.find_spec", lambda name: name != "tensorflow")
    with pytest.raises(
        InputError, match=r"'lstm\w*' needs .* pip install 'flockcast\[tensorflow\]'"
    ):
        Forecaster(2, preset="localised", engine="spark").forecast(past, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_executors_are_asked_for_their_version_their_packages_and_their_disk(
    spark, tmp_path, monkeypatch
):
    engine = SparkEngine(spark)
    check_executors(engine, {"numba": "flockcast"}, {str(tmp_path): "shared"})
    with pytest.raises(
        InputError, match="Member 'x' needs the package absent, which the executors"
    ):
        check_executors(engine, {"absent": "Member 'x'"}, {})
    with pytest.raises(InputError, match="not shared"):
        check_executors(engine, {}, {str(tmp_path / "only here"): "not shared"})
    monkeypatch.setattr("flockcast.engines.spark.engine.__version__", "9.9")
    with pytest.raises(RunError, match=r"driver has flockcast 9\.9, but the executors have 0"):
        check_executors(engine, {}, {})


@pytest.fixture
def databricks(monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    return SparkEngine(SimpleNamespace(conf=SimpleNamespace(get=lambda *_: None)))


@pytest.mark.parametrize(
    ("output", "meant"),
    [
        ("main.sales", "`main`.`sales`"),
        ("forecasting", "`forecasting`"),
        ("/mnt/lake/out", "dbfs:/mnt/lake/out"),
        ("/dbfs/mnt/lake/out", "dbfs:/mnt/lake/out"),
        ("/Volumes/main/sales/out", "/Volumes/main/sales/out"),
    ],
)
def test_on_databricks_an_output_is_never_the_drivers_disk(databricks, output, meant):
    store, home = open_on_spark(databricks, output)
    assert (type(store), getattr(home, "for_spark", home)) == (SparkStore, meant)


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("main.sales.forecasts", "such as main.sales"),
        ("./out", "executors cannot write"),
        ("/Workspace/Users/me/out", "executors cannot write"),
    ],
)
def test_on_databricks_an_output_that_would_vanish_is_refused(databricks, output, cause):
    with pytest.raises(InputError, match=cause):
        open_on_spark(databricks, output)


def test_databricks_connect_is_known_by_its_functions_and_has_delta():
    def refuse(*_):
        raise AnalysisException("CONFIG_NOT_AVAILABLE")

    answers = {
        "conf": SimpleNamespace(get=refuse),
        "sql": lambda _, query: SimpleNamespace(schema=["v"]),
    }
    engine = SparkEngine(type("Session", (), answers | {"__module__": "pyspark.sql.connect"})())
    assert open_on_spark(engine, "main.sales")[1] == "`main`.`sales`"
    with pytest.raises(InputError, match="this machine cannot reach"):
        open_on_spark(engine, "/Volumes/main/sales/out")


@pytest.mark.embedded
def test_a_plain_path_is_on_the_sessions_default_file_system(spark, tmp_path):
    settings = spark._jsc.hadoopConfiguration()
    settings.set("fs.viewfs.mounttable.lake.link./data", tmp_path.as_uri())
    settings.set("fs.defaultFS", "viewfs://lake/")
    try:
        place = SparkEngine(spark).locate("/data/a b%20", reading=False)
        (place / "file").write(b"kept")
    finally:
        settings.set("fs.defaultFS", "file:///")
    assert (str(place), (tmp_path / "a b%20/file").read_text()) == (
        "viewfs://lake/data/a b%20",
        "kept",
    )
    assert [(one.name, one.read()) for one in place.data_files()] == [("file", b"kept")]
