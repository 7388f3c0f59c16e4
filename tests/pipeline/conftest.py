from shutil import copytree

import pytest

from flockcast import Forecaster
from samples import CHEAP, long_table, seasonal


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
