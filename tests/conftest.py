import os
from pathlib import Path
from shutil import copytree

import pytest
from hypothesis import HealthCheck, settings

from flockcast import Forecaster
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process takes the tests that share a Spark session. The other takes the rest."""
    for item in items:
        on_spark = "spark" in item.fixturenames and "installed" not in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("spark" if on_spark else "kernels"))


@pytest.fixture(scope="session")
def spark():
    from flockcast.spark.session import get_session

    session = get_session(
        {"master": "local[2]", "driver.memory": "2g", "sql.shuffle.partitions": "2"}
    )
    yield session
    session.stop()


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
    Forecaster(6, config=CHEAP).forecast(past, folder, run_id="first")
    return folder


@pytest.fixture
def output(trained, tmp_path):
    return copytree(trained, tmp_path / "out")
