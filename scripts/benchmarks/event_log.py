"""Estimate a run's wall time on more cores from Spark's event log of it.

    python scripts/benchmarks/event_log.py sales.jsonl --cores 2 --cores 16 --cores 256

It reads the results of `sales.py` or `scale.py` that ran on Spark. Time in which no task
ran is the driver's, and stays. A Spark stage takes its task time over the cores, but no less than its
longest task. Outside training, flockcast makes more and shorter tasks for more cores, so the longest
shrinks, down to what starting a task costs. Stages that overlap are counted one after the other.
"""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from benchmark_sets import markdown, saved_results

_TRAINING = "train and validate"
_SHORTEST_TASK_SECONDS = 1.0


class Phase(NamedTuple):
    """One of the stages that flockcast reports, which holds many of Spark's."""

    name: str
    seconds: float
    driver_seconds: float
    task_seconds: list[list[float]]
    """By Spark stage."""

    def estimate(self, cores: int) -> float:
        total = self.driver_seconds
        for tasks in self.task_seconds:
            longest = max(tasks)
            if self.name != _TRAINING:
                shrunk = longest * min(len(tasks) / cores, 1)
                longest = max(shrunk, min(longest, _SHORTEST_TASK_SECONDS))
            total += max(sum(tasks) / cores, longest)
        return total


def read_events(folder: Path, kind: str) -> list[dict[str, Any]]:
    files = (file for file in folder.rglob("[!.]*") if file.is_file())
    lines = (line for file in files for line in file.read_text().splitlines())
    return [json.loads(line) for line in lines if f'"SparkListener{kind}"' in line]


def read_tasks(folder: Path) -> list[tuple[int, float, float]]:
    """Return each task's Spark stage, and its start and end in seconds since 1970."""
    return [
        (one["Stage ID"], *(one["Task Info"][key] / 1000 for key in ("Launch Time", "Finish Time")))
        for one in read_events(folder, "TaskEnd")
    ]


def phases(result: dict[str, Any]) -> list[Phase]:
    """The phases follow each other up to the run's end. What precedes them counts as `start`."""
    durations = {name: one for name, one in result["stages"].items() if name != "start"}
    edges = result["finished"] - np.cumsum([0, *reversed(durations.values())])[::-1]
    by_phase: dict[int, list[tuple[int, float, float]]] = defaultdict(list)
    for task in result["tasks"]:
        by_phase[int(np.searchsorted(edges[1:-1], (task[1] + task[2]) / 2))].append(task)
    before = result["seconds"] - sum(durations.values())
    found = [Phase("start", before, before, [])]
    for at, (name, seconds) in enumerate(durations.items()):
        by_stage, busy, reached = defaultdict(list), 0.0, 0.0
        for stage, start, end in sorted(by_phase[at], key=lambda task: task[1]):
            by_stage[stage].append(end - start)
            busy, reached = busy + max(end - max(start, reached), 0), max(reached, end)
        found.append(Phase(name, seconds, max(seconds - busy, 0), list(by_stage.values())))
    return found


@click.command(help=__doc__)
@click.argument("results", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--cores", "counts", type=int, multiple=True, default=(2, 16, 256))
def main(results: Path, counts: list[int]) -> None:
    header = [
        "measured",
        "all tasks",
        "longest task",
        "driver alone",
        *(f"{one} cores" for one in counts),
    ]
    for result in filter(lambda one: one.get("tasks"), saved_results(results)):
        rows = {
            one.name: [
                one.seconds,
                sum(map(sum, one.task_seconds)),
                max(map(max, one.task_seconds), default=0),
                one.driver_seconds,
                *map(one.estimate, counts),
            ]
            for one in phases(result)
        }
        rows["all"] = np.sum(list(rows.values()), axis=0).tolist()
        title = result.get("case") or f"{result['name']}:{result['series']}"
        cells = [[name, *(f"{one:.0f}" for one in row)] for name, row in rows.items()]
        click.echo(markdown([[f"{title}, s", *header], *cells]) + "\n")


if __name__ == "__main__":
    main()
