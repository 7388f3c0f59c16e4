"""Run a job as a cluster does: through spark-submit, from the built wheel, with delta-spark.

It starts a standalone master and two workers on loopback, and stops them afterwards.

    python scripts/local_cluster.py forecast --input sales.parquet --output out --horizon 18
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pyspark

PROJECT = Path(__file__).parents[1]
_SPARK = Path(pyspark.__file__).parent
_HOST = "127.0.0.1"
_START_SECONDS = 180
_BUNDLES_CONNECT = not pyspark.__version__.startswith("3.")


def delta_package() -> str:
    """The Maven coordinates of the jars that belong to the installed delta-spark."""
    delta, spark = version("delta-spark"), pyspark.__version__.rpartition(".")[0]
    if delta.startswith("3."):
        return f"io.delta:delta-spark_2.12:{delta}"
    return f"io.delta:delta-spark{'' if delta.startswith('4.0.') else f'_{spark}'}_2.13:{delta}"


def environment(*python_path: Path) -> dict[str, str]:
    paths = [*map(str, python_path), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {
        "SPARK_HOME": str(_SPARK),
        "SPARK_LOCAL_IP": _HOST,
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": os.pathsep.join(paths),
    }


def spark_submit(master: str, *arguments: str | Path, packages: Sequence[str] = ()) -> list[str]:
    settings = {
        "sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "sql.shuffle.partitions": "8",
        "databricks.delta.snapshotPartitions": "1",
        "driver.host": _HOST,
        "ui.enabled": "false",
        "log.level": "WARN",
    }
    options = [part for key, one in settings.items() for part in ("--conf", f"spark.{key}={one}")]
    start = [
        str(_SPARK / "bin/spark-submit"),
        "--master",
        master,
        "--packages",
        ",".join([delta_package(), *packages]),
    ]
    return [*start, *options, *map(str, arguments)]


def install_wheel(folder: Path) -> Path:
    """Build the wheel from a copy of the source, and return the folder that it is unpacked in."""
    source = folder / "source"
    shutil.copytree(PROJECT / "lib", source / "lib", ignore=shutil.ignore_patterns("*.egg-info"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(PROJECT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", str(source)]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


@contextmanager
def standalone_cluster(folder: Path, variables: dict[str, str]) -> Iterator[str]:
    """Yield the master's URL. Each worker has one core."""
    port = _free_port()
    url, start = f"spark://{_HOST}:{port}", str(_SPARK / "bin/spark-class")
    variables = variables | {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
    common = ["--host", _HOST, "--webui-port", "0"]
    with ExitStack() as services:
        master = [start, "org.apache.spark.deploy.master.Master", *common, "--port", str(port)]
        services.enter_context(_service(master, folder / "master", variables, "ALIVE"))
        for name in ("worker-1", "worker-2"):
            size = ["--cores", "1", "--memory", "2g", "--work-dir", str(folder / name)]
            worker = [start, "org.apache.spark.deploy.worker.Worker", *common, *size, url]
            services.enter_context(_service(worker, folder / name, variables, "registered with"))
        yield url


@contextmanager
def connect_server(folder: Path, variables: dict[str, str]) -> Iterator[str]:
    """Yield the URL of a Spark Connect server that has Delta and a catalog."""
    port = _free_port()
    command = spark_submit(
        "local[2]",
        *("--conf", f"spark.connect.grpc.binding.address={_HOST}"),
        *("--conf", f"spark.connect.grpc.binding.port={port}"),
        *("--conf", "spark.log.level=INFO"),
        *("--conf", f"spark.sql.warehouse.dir={folder / 'warehouse'}"),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *([] if _BUNDLES_CONNECT else ["spark-internal"]),
        packages=[]
        if _BUNDLES_CONNECT
        else [f"org.apache.spark:spark-connect_2.12:{pyspark.__version__}"],
    )
    with _service(command, folder / "connect", variables, "Spark Connect server started"):
        yield f"sc://{_HOST}:{port}"


@contextmanager
def s3_server(folder: Path) -> Iterator[dict[str, str]]:
    """Yield the variables that point every client at moto's server, with made-up keys."""
    port = _free_port()
    command = [sys.executable, "-m", "moto.server", "--host", _HOST, "--port", str(port)]
    variables = {
        "AWS_ENDPOINT_URL": f"http://{_HOST}:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://{_HOST}:{port}",
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with _service(command, folder / "s3", os.environ | variables, "Running on"):
        yield variables


@contextmanager
def _service(
    command: list[str], folder: Path, variables: dict[str, str], ready: str
) -> Iterator[None]:
    """Run `command` in `folder`, from when its log says `ready` until the block ends."""
    folder.mkdir()
    log, deadline = folder / "log", time.monotonic() + _START_SECONDS
    with log.open("w") as stream:
        process = subprocess.Popen(
            command, cwd=folder, env=variables, stdout=stream, stderr=stream, start_new_session=True
        )
    try:
        while ready not in log.read_text():
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The {folder.name} did not start:\n{log.read_text()[-3000:]}")
            time.sleep(0.2)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _free_port() -> int:
    with socket.create_server((_HOST, 0)) as probe:
        return probe.getsockname()[1]


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.argument("job", type=click.Choice(sorted(one.stem for one in PROJECT.glob("jobs/*.py"))))
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
def main(job: str, options: list[str]) -> None:
    with TemporaryDirectory() as scratch:
        variables = environment(install_wheel(Path(scratch)))
        with standalone_cluster(Path(scratch), variables) as master:
            command = spark_submit(master, PROJECT / f"jobs/{job}.py", *options)
            sys.exit(subprocess.run(command, env=variables).returncode)


if __name__ == "__main__":
    main()
