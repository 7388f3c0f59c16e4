import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session")
def spark():
    from flockcast.spark.session import get_session

    session = get_session({"master": "local[2]", "driver.memory": "2g"})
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
