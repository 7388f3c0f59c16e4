"""Ask the executors what they have, before any work is given to them."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from flockcast import __version__
from flockcast.engines.spark.engine import SparkEngine
from flockcast.errors import InputError, RunError, missing_package

_MOST_PROBES = 16


def check_executors(
    engine: SparkEngine, packages: Mapping[str, str], paths: Mapping[str, str]
) -> None:
    """`packages` maps each module to who needs it, and `paths` each local path to its refusal."""
    modules, places, own = list(packages), list(paths), __version__

    # It is pickled by value, and so runs where flockcast is missing.
    def probe(batches: Iterator[Any]) -> Iterator[Any]:
        import json
        from importlib import import_module
        from importlib.util import find_spec
        from pathlib import Path

        import pyarrow

        for _ in batches:
            pass
        version = import_module("flockcast").__version__ if find_spec("flockcast") else None
        lacking = [name for name in modules if not find_spec(name)]
        unseen = [place for place in places if not Path(place).exists()]
        if version == own and not lacking:
            import_module("flockcast.ensemble.warm_up").start_compiling()
        yield pyarrow.record_batch({"found": [json.dumps([version, lacking, unseen])]})

    tasks = min(engine.cores, _MOST_PROBES)
    rows = engine.spark.range(tasks, numPartitions=tasks).mapInArrow(probe, "found string")
    for version, lacking, unseen in (json.loads(row[0]) for row in rows.collect()):
        if version != __version__:
            raise RunError(
                f"The driver has flockcast {__version__}, but the executors have {version or 'none'}. "
                "Install the same wheel on the cluster: see docs/deployment.md."
            )
        for name in lacking:
            raise missing_package(name, packages[name], "the executors' Python")
        for place in unseen:
            raise InputError(paths[place])
