"""Against moto's S3 server on loopback. Each client is a process that knows only that address."""

import json
import os
import subprocess
import sys
from urllib.request import Request, urlopen

import pandas as pd
import pytest

from flockcast.engines.spark.session import hadoop_version
from flockcast.storage.location import connector
from local_cluster import PROJECT, s3_server, spark_submit
from samples import CHEAP, forecast_in_memory

OUT = "s3://lake/out put"


@pytest.fixture
def variables(past, tmp_path):
    (tmp_path / "config.yaml").write_text(json.dumps({"horizon": 6, **CHEAP}))
    with s3_server(tmp_path) as found:
        past.to_parquet(tmp_path / "history.parquet")
        for path, data in {
            "": b"",
            "/in/part%201.parquet": (tmp_path / "history.parquet").read_bytes(),
        }.items():
            headers = {"Content-Type": "application/octet-stream"}
            urlopen(
                Request(f"{found['AWS_ENDPOINT_URL']}/lake{path}", data, headers, method="PUT")
            ).close()
        yield {
            name: value for name, value in os.environ.items() if not name.startswith("AWS_")
        } | found


@pytest.fixture
def run(variables, tmp_path):
    def run(*command, status=0, **more):
        done = subprocess.run(
            command, env=variables | more, cwd=tmp_path, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == status, (done.stdout + done.stderr)[-5000:]
        return done

    return run


def assert_right(file, past):
    outcome, rows = forecast_in_memory(past, horizon=6, **CHEAP)
    found = pd.read_csv(file)
    expected = outcome.forecasts[found["unique_id"].map(rows), found["step"] - 1]
    assert (len(found), found["forecast"].to_numpy()) == (180, pytest.approx(expected))


FLOCKCAST = (sys.executable, "-m", "flockcast")
FORECAST = ("--input", "s3://lake/in", "--output", OUT, "--config", "config.yaml")


@pytest.mark.scenario
def test_spark_resumes_on_s3_and_every_command_works_there(run, past, tmp_path):
    code = f"""
import flockcast.runs.job as lifecycle, pytest
from flockcast.cli.main import main
with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
    patch.setattr(lifecycle, "publish", lambda *_: 1 / 0)
    main(["forecast", *{FORECAST}, "--run-id", "a"])
"""
    run(sys.executable, "-c", code)
    done = run(*FLOCKCAST, "forecast", *FORECAST, "--run-id", "a", "--set", "engine=spark")
    assert done.stderr.startswith("start ...\nSpark needs org.apache.hadoop:hadoop-aws")
    assert "ran on Spark" in done.stdout
    code = f"""
from flockcast import Run
from flockcast.cli.main import main
assert Run({OUT!r})._record.resumed == ["packed", "fitted", "results"]
for line in (
    "predict --input s3://lake/in --run-id b", "predict --input s3://lake/in --run-id c",
    "export --run-id a --to a.csv", "export --to c.csv", "report --to s3://lake/page.html", "prune --keep 1",
):
    main([*line.split(), "--output", {OUT!r}])
"""
    assert run(sys.executable, "-c", code).stdout.endswith("Removed b\n")
    for name in ("a.csv", "c.csv"):
        assert_right(tmp_path / name, past)


def test_a_missing_bucket_is_one_line(run):
    for source, output in (("s3://absent/in", OUT), ("s3://lake/in", "s3://absent/out")):
        said = run(
            *FLOCKCAST,
            "forecast",
            "--input",
            source,
            "--output",
            output,
            "--horizon",
            "1",
            status=2,
        ).stderr
        assert said.removeprefix("read ...\n").count("\n") == 1
        assert "s3://absent/" in said


@pytest.mark.slow
def test_the_embedded_spark_runs_every_stage_on_s3(run, past, tmp_path):
    run(*FLOCKCAST, "forecast", *FORECAST, "--set", "engine=spark")
    run(*FLOCKCAST, "export", "--output", OUT, "--to", "f.csv")
    assert_right(tmp_path / "f.csv", past)


@pytest.mark.slow
def test_spark_submit_reaches_s3_with_credentials_that_only_spark_has(
    installed, variables, run, past, tmp_path
):
    settings = {
        "endpoint": variables["AWS_ENDPOINT_URL"],
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "access.key": "made-up",
        "secret.key": "made-up",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    options = [
        part
        for key, value in settings.items()
        for part in ("--conf", f"spark.hadoop.fs.s3a.{key}={value}")
    ]
    own = {
        name: installed[name]
        for name in ("SPARK_HOME", "SPARK_LOCAL_IP", "PYSPARK_PYTHON", "PYTHONPATH")
    }
    # Python's own clients would fail: to them, the server has no such path.
    own |= dict.fromkeys(
        ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), f"{settings['endpoint']}/elsewhere"
    )

    def submit(job, *arguments, status=0):
        command = spark_submit(
            "local[2]",
            *options,
            PROJECT / f"jobs/{job}.py",
            *arguments,
            packages=[connector(OUT, hadoop_version())[0]],
        )
        return run(*command, status=status, **own)

    submit("forecast", *FORECAST)
    run(*FLOCKCAST, "export", "--output", OUT, "--to", "f.csv")
    assert_right(tmp_path / "f.csv", past)
    done = submit("forecast", *FORECAST, "--output", "s3://absent/out", status=2)
    assert "Traceback" not in done.stdout + done.stderr
