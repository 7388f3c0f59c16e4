from dataclasses import replace
from types import SimpleNamespace

import pytest

from flockcast.engines.spark.delta_store import SparkStore
from flockcast.storage.location import Location

SAFE = {"spark.delta.logStore.s3a.impl": "io.delta.storage.S3DynamoDBLogStore"}


@pytest.mark.parametrize(
    ("prefix", "settings", "warns"),
    [
        ("s3a://lake", {}, True),
        ("s3a://lake", SAFE, False),
        ("gs://lake", {}, False),
        ("", {}, False),
    ],
)
def test_s3_with_the_log_store_for_one_driver_gets_a_warning(prefix, settings, warns):
    engine = SimpleNamespace(spark=SimpleNamespace(conf=settings), is_databricks=False)
    warning = SparkStore(engine, replace(Location.of("/out"), prefix=prefix)).warning()
    assert bool(warning) == warns
    assert not warns or "set spark.delta.logStore.s3a.impl to" in warning
