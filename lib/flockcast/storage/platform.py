"""Tell whether Spark is at hand, without importing it."""

import os
import sys
from contextlib import suppress

_VARIABLES = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")


def platform_has_spark() -> bool:
    """True under spark-submit, with a Connect address, and on Databricks."""
    return any(name in os.environ for name in _VARIABLES)


def spark_is_at_hand() -> bool:
    if sql := sys.modules.get("pyspark.sql"):
        with suppress(Exception):  # There is no active session.
            return bool(sql.SparkSession.active())
    return platform_has_spark()
