"""Compile the presets' kernels in a second process, while the first run on a machine starts.

Otherwise every worker compiles all of them when it first needs them, and the run waits.
"""

import atexit
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from flockcast.core.batch import Batch, Timeline
from flockcast.ensemble.bands.track_record import track_record
from flockcast.features.extraction import _extract, extract_features
from flockcast.history.closures import closed_spans
from flockcast.history.diagnosis import diagnose
from flockcast.history.effects.design import Adjust
from flockcast.history.learning import learn_adjusted
from flockcast.models.backends.trees import Forest
from flockcast.models.inputs.windows import History
from flockcast.models.registry import MODELS
from flockcast.task import Task


def start_compiling() -> None:
    """Do nothing if the kernels are cached, are being compiled, or have no place to be kept."""
    folder = cast(Any, _extract).stats.cache_path
    if not folder or any(Path(folder).glob(f"extraction.{_extract.__qualname__}-*.nbi")):
        return
    with suppress(OSError):
        Path(folder, f"compiling-{int(time.time()) // 600}").touch(exist_ok=False)
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        child = subprocess.Popen([sys.executable, "-m", __name__], env=variables, **quiet)
        atexit.register(child.kill)


def _compile() -> None:
    """Call each kernel once on a tiny batch. The run itself compiles the features first, so they come last."""
    batch, task = Batch.of([np.arange(40.0) % 5]), Task(2, (4,))
    windows = History(batch, task).latest()
    windows.profile(4, 2, np.arange(2))
    windows.medians(4, 2, np.arange(2))
    for name in ("smoothing", "batch_theta"):
        MODELS.parse(name).forecast(batch, task)
    adjust = Adjust(effects=True)
    diagnose(learn_adjusted(batch, task, adjust), batch, task, adjust)
    closed_spans(batch, Timeline.of(batch, 2), np.zeros(42, np.int64), batch.observed)
    track_record(batch, task, np.empty((1, 0)))
    nodes, sets = np.zeros((0, 5), np.int32), np.zeros((0, 256), np.uint8)
    Forest(
        [np.zeros(1)], np.zeros(0), nodes, sets, np.zeros(1, np.int64), np.zeros((0, 256))
    ).predict(np.zeros((1, 1), np.float32))
    extract_features(batch, task)


if __name__ == "__main__":
    _compile()
