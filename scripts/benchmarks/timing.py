"""Run a flockcast command in a process of its own, and measure its time and memory (Linux only)."""

import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import psutil
from deltalake import DeltaTable

from event_log import read_events, read_tasks

PROCESSES = ("driver", "JVM", "worker", "worker with TensorFlow")


def timed_run(words: list[str], output: Path, checkout: Path | None = None) -> dict[str, Any]:
    """Run `flockcast WORDS`, from another `checkout` if one is given.

    Return the wall time from the start of Python to its exit, the CPU time of all processes, the
    time of each stage, each kind of process' peak memory, and Spark's tasks and number of jobs.
    """
    command = [sys.executable, "-m", "flockcast", *words, f"--output={output}"]
    events = output.with_name(f"{output.name}-events")
    events.mkdir()
    settings = (
        "driver.memory=2g",
        "eventLog.enabled=true",
        "eventLog.compress=false",
        f"eventLog.dir={events}",
    )
    command += [f"--set=spark.{one}" for one in settings]
    variables = os.environ | ({"PYTHONPATH": f"{checkout}/lib"} if checkout else {})
    started, peaks, cpu_by_process = time.monotonic(), Counter[str](), {}
    driver = psutil.Popen(command, env=variables, stdout=sys.stderr, stdin=subprocess.DEVNULL)
    while driver.poll() is None:
        with suppress(psutil.Error):
            for process in (driver, *driver.children(recursive=True)):
                with suppress(psutil.Error, OSError, IndexError):  # It may end at any moment.
                    cpu_by_process[process.pid] = sum(process.cpu_times()[:2])
                    kind, megabytes = _memory(process, driver)
                    peaks[kind] = max(peaks[kind], megabytes)
        with suppress(psutil.TimeoutExpired):
            driver.wait(0.5)
    seconds = time.monotonic() - started
    tasks, jobs = read_tasks(events), len(read_events(events, "JobStart"))
    shutil.rmtree(events)
    if driver.returncode:
        raise click.ClickException(f"flockcast {' '.join(words)} failed.")
    (run,) = DeltaTable(output / "runs").to_pyarrow_table().to_pylist()
    return {
        "seconds": seconds,
        "cpu_seconds": sum(cpu_by_process.values()),
        "stages": dict(run["stage_seconds"]),
        "finished": run["finished_at"].timestamp(),
        "tasks": tasks,
        "jobs": jobs,
        "megabytes": peaks,
    }


def _memory(process: psutil.Process, driver: psutil.Process) -> tuple[str, int]:
    """Linux keeps the peak of resident memory, so none is missed between two looks."""
    folder = Path(f"/proc/{process.pid}")
    megabytes = int((folder / "status").read_text().split("VmHWM:")[1].split()[0]) // 1024
    if process.pid == driver.pid:
        return "driver", megabytes
    if "python" not in process.name():
        return "JVM", megabytes
    return PROCESSES[2 + ("libtensorflow" in (folder / "maps").read_text())], megabytes
