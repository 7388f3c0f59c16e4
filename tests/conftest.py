import os
from inspect import signature
from pathlib import Path
from shutil import copytree

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from flockcast import Forecaster
from local_cluster import connect_server, environment
from samples import CHEAP, long_table, seasonal

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=120,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Spark's workers import the custom members of `plugins.py`.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)


# Spark's jobs here are tiny: optimising their code would take longer than running it.
os.environ["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
# NumPy is loaded already. Its idle threads would spin beside the other process.
threadpool_limits(1)


def pytest_addoption(parser):
    parser.addoption(
        "--spark", choices=["classic", "connect"], help="run every pipeline test on Spark"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """One process takes the tests that share a Spark session. Both take the rest."""
    for item in items:
        if shared := [one for one in ("installed", "spark") if one in item.fixturenames]:
            item.add_marker(pytest.mark.xdist_group(shared[0]))
        if config.getoption("spark") == "connect" and item.get_closest_marker("embedded"):
            item.add_marker(pytest.mark.skip("it is about the embedded Spark"))


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    """The embedded Spark, or with `--spark connect` a Connect server that has delta-spark."""
    from pyspark.sql import SparkSession

    from flockcast.engines.spark.session import get_session

    if request.config.getoption("spark") == "connect":
        with connect_server(tmp_path_factory.mktemp("server"), environment()) as url:
            yield SparkSession.builder.remote(url).getOrCreate()
        return
    small = {"sql.shuffle.partitions": "2", "sql.codegen.wholeStage": "false"}
    session = get_session({"master": "local[2]", "driver.memory": "2g", **small})
    yield session
    session.stop()


@pytest.fixture(autouse=True)
def _engine(request, monkeypatch):
    """A small run takes ten times as long on Spark, so only a test with the argument `spark` runs there.

    The others can still ask for a DataFrame. With `--spark`, all run there.
    """
    if request.config.getoption("spark"):
        request.getfixturevalue("spark")
    elif "spark" not in signature(request.function).parameters:
        monkeypatch.setattr("flockcast.runs.engines.spark_is_at_hand", lambda: False)


@pytest.fixture
def without_spark(monkeypatch):
    """Hide the shared session, and fail if anything asks for one."""
    monkeypatch.setattr("flockcast.runs.engines.spark_is_at_hand", lambda: False)
    monkeypatch.setattr(
        "flockcast.engines.spark.session.get_session", lambda *_: pytest.fail("It took Spark.")
    )


@pytest.fixture
def command(spark, capsys):
    """Run the command line on the shared session; return its status, output and errors."""
    from flockcast.cli.main import main

    def run(*arguments):
        try:
            status = main([str(one) for one in arguments]) or 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def sales():
    return long_table(seasonal(30, 66))


@pytest.fixture(scope="session")
def past(sales):
    return sales.groupby("unique_id").head(60)


@pytest.fixture(scope="session")
def trained(spark, past, tmp_path_factory):
    """An output with the run `first`. Tests that write to it take `output` instead."""
    folder = tmp_path_factory.mktemp("trained")
    assert (
        "ran on Spark"
        in Forecaster(6, config=CHEAP).forecast(past, folder, run_id="first").summary()
    )
    return folder


@pytest.fixture
def output(trained, tmp_path):
    return copytree(trained, tmp_path / "out")
