"""Find the SparkSession, or start an embedded one."""

import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from flockcast.engines.interface import platform_has_spark
from flockcast.engines.spark.columns import BATCH_BYTES_KEY, BATCH_ROWS_KEY, OLDEST_JAVA
from flockcast.errors import InputError, RunError, first_line
from flockcast.storage.location import connector

_DURING_RUN = {
    # The files are known by name. The driver looks up so many sooner than a job would.
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "128",
    # Other Delta readers have trouble with Spark's default, INT96.
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # One packed row can be large, so batches are cut by bytes, not only by rows.
    BATCH_BYTES_KEY: str(16 * 1024**2),
    BATCH_ROWS_KEY: "10000",
    "spark.sql.parquet.columnarReaderBatchSize": "512",
    # Sales compress so well that a file of a few megabytes holds work for several cores.
    "spark.sql.files.openCostInBytes": str(256 * 1024),
    # VACUUM lists a folder in this many tasks. The default of 10,000 takes minutes on few cores.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "64",
}
# Most of Spark's code plans queries, and is not hot enough to repay Java's best compiler: 15 to 20 CPU s a run.
_JAVA_OPTIONS = (
    "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseParallelGC -XX:Tier4InvocationThreshold=200000 "
    "-XX:Tier4MinInvocationThreshold=20000 -XX:Tier4CompileThreshold=400000"
)
_CONNECT_CORES = 16
_EMBEDDED = "flockcast.connectors"


def get_session(
    settings: Mapping[str, str] | None = None, places: Iterable[str] = ()
) -> SparkSession:
    """`settings`, without the leading `spark.`, and the connectors for `places` are for an embedded Spark."""
    with suppress(PySparkException):
        return SparkSession.active()
    builder = SparkSession.builder.appName("flockcast")
    if platform_has_spark():
        return builder.getOrCreate()
    _check_java()
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    logging = Path(__file__).with_name("quiet.properties").as_uri()
    defaults = {
        "master": "local[*]",
        "driver.memory": f"{_memory_gigabytes()}g",
        "driver.extraJavaOptions": f"-Dlog4j2.configurationFile={logging} {_JAVA_OPTIONS}",
        "sql.session.timeZone": "UTC",
        "sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
    }
    connectors = dict(filter(None, (connector(place, hadoop_version()) for place in places)))
    defaults[_EMBEDDED] = ",".join(connectors)
    defaults |= {
        f"hadoop.{key}": value for own in connectors.values() for key, value in own.items()
    }
    if connectors and "jars" not in (settings or {}):
        defaults["jars.packages"] = ",".join(connectors)
        print(f"Spark needs {' and '.join(connectors)}, and fetches it once ...", file=sys.stderr)
    for key, value in (defaults | dict(settings or {})).items():
        builder = builder.config(f"spark.{key}", value)
    with held_back_errors() as said:
        try:
            return builder.getOrCreate()
        except (PySparkException, RuntimeError, Py4JError) as error:
            if connectors and any(
                "unresolved dependency" in line or "download failed" in line for line in said()
            ):
                raise RunError(
                    f"Spark could not fetch {' and '.join(connectors)} from Maven Central. Name a mirror with "
                    "--set spark.jars.repositories=URL, or the jars with --set spark.jars=FILE,FILE."
                ) from None
            causes = [line.strip() for line in said() if re.search("Error|Exception|Invalid", line)]
            raise RunError(
                f"Spark did not start: {causes[0] if causes else first_line(error)}. "
                "Check Java and the spark settings."
            ) from None


def is_embedded(spark: SparkSession, place: str) -> bool:
    """Tell whether we started this session. One that lacks the connector for `place` is refused."""
    connectors = setting(spark, f"spark.{_EMBEDDED}")
    needed = connector(place, hadoop_version()) if connectors is not None else None
    if needed and needed[0] not in (connectors or ""):
        raise InputError(
            f"The embedded Spark was started without the connector for {place}. Stop it with "
            "SparkSession.active().stop(), and call again."
        )
    return connectors is not None


def setting(spark: SparkSession, key: str) -> str | None:
    """Serverless compute refuses to tell most settings."""
    with suppress(PySparkException):
        return spark.conf.get(key, None)
    return None


def hadoop_version() -> str:
    home = Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent)
    return next(home.glob("jars/hadoop-client-api-*.jar")).stem.rpartition("-")[2]


@contextmanager
def run_settings(spark: SparkSession) -> Iterator[None]:
    """Apply the settings that a run needs where the platform allows it, and put them back."""
    before = {}
    # With several tasks to a core, no core waits long for the last one.
    for key, value in (
        _DURING_RUN | {"spark.sql.files.minPartitionNum": str(4 * cores(spark))}
    ).items():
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
    version = re.search(r'version "(?:1\.)?(\d+)', banner)
    if not version or int(version[1]) < OLDEST_JAVA:
        install = {
            "darwin": "brew install --cask temurin@17",
            "win32": "winget install Microsoft.OpenJDK.17",
        }
        raise RunError(
            f"Spark needs Java {OLDEST_JAVA} or later, and there is "
            f"none {f'in JAVA_HOME ({home})' if home else 'on the PATH'}. "
            f"Install it with: {install.get(sys.platform, 'sudo apt-get install default-jre-headless')}"
        )


@contextmanager
def held_back_errors() -> Iterator[Callable[[], list[str]]]:
    """Hold back standard error, and yield a function that returns its lines so far.

    A process that starts in the block keeps the pipe, and what it prints later is passed on.
    """
    (reading, writing), terminal = os.pipe(), os.dup(2)
    held: list[str] = []
    started = threading.Event()

    def relay() -> None:
        with os.fdopen(reading, "rb") as lines, os.fdopen(terminal, "wb", buffering=0) as onward:
            for line in lines:
                if started.is_set():
                    onward.write(line)
                else:
                    held.append(line.decode(errors="replace"))

    def said() -> list[str]:
        time.sleep(0.2)
        return list(held)

    sys.stderr.flush()
    os.dup2(writing, 2)
    os.close(writing)
    threading.Thread(target=relay, daemon=True).start()
    try:
        yield said
    finally:
        os.dup2(terminal, 2)
        started.set()
