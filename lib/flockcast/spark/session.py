"""Find the SparkSession, or start an embedded one."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from flockcast.errors import RunError

_PLATFORM_VARIABLES = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
_DURING_RUN = {
    # Other Delta readers have trouble with Spark's default, INT96.
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # One packed row can be large, so batches are cut by bytes, not only by rows.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(16 * 1024**2),
    "spark.sql.parquet.columnarReaderBatchSize": "512",
}
_CONNECT_CORES = 16


def get_session(settings: Mapping[str, str] | None = None) -> SparkSession:
    """`settings`, without the leading `spark.`, apply to an embedded Spark only."""
    with suppress(PySparkException):
        return SparkSession.active()
    builder = SparkSession.builder.appName("flockcast")
    if any(name in os.environ for name in _PLATFORM_VARIABLES):
        return builder.getOrCreate()
    _check_java()
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    logging = Path(__file__).with_name("quiet.properties").as_uri()
    defaults = {
        "master": "local[*]",
        "driver.memory": f"{_memory_gigabytes()}g",
        "driver.extraJavaOptions": f"-Dlog4j2.configurationFile={logging} -XX:+UseParallelGC",
        "sql.session.timeZone": "UTC",
        "sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
    }
    for key, value in (defaults | dict(settings or {})).items():
        builder = builder.config(f"spark.{key}", value)
    return builder.getOrCreate()


@contextmanager
def run_settings(spark: SparkSession) -> Iterator[None]:
    """Apply the settings that a run needs where the platform allows it, and put them back."""
    before = {}
    for key, value in _DURING_RUN.items():
        with suppress(PySparkException):
            previous = spark.conf.get(key, None)
            spark.conf.set(key, value)
            before[key] = previous
    try:
        yield
    finally:
        for key, previous in before.items():
            with suppress(Exception):  # The session may be what failed.
                spark.conf.unset(key) if previous is None else spark.conf.set(key, previous)


def has_delta(spark: SparkSession) -> bool:
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return True
    return "DeltaSparkSessionExtension" in (spark.conf.get("spark.sql.extensions", "") or "")


def cores(spark: SparkSession) -> int:
    """The cluster's cores. Spark Connect does not tell, so there it is a guess."""
    with suppress(PySparkException, AttributeError):
        return spark.sparkContext.defaultParallelism
    with suppress(PySparkException):
        if local := re.match(r"local\[(\d+)", spark.conf.get("spark.master", "") or ""):
            return int(local[1])
    return _CONNECT_CORES


def _memory_gigabytes() -> int:
    """A quarter of the machine's memory, from 2 to 16: Python workers need the rest."""
    total = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 0
    )
    return min(max(total // 4 // 1024**3, 2), 16)


def _check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    banner = (
        subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    )
    version = re.search(r'version "(\d+)', banner)
    if not version or int(version[1]) < 17:
        install = {
            "darwin": "brew install --cask temurin@17",
            "win32": "winget install Microsoft.OpenJDK.17",
        }
        raise RunError(
            f"Spark needs Java 17 or later, and there is none {f'in JAVA_HOME ({home})' if home else 'on the PATH'}. "
            f"Install it with: {install.get(sys.platform, 'sudo apt-get install default-jre-headless')}"
        )
