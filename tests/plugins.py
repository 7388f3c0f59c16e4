"""Custom members that misbehave on purpose."""

import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from sklearn.base import BaseEstimator, RegressorMixin


def scaled_mean(values, horizon, season_length, factor=1):
    return np.full(horizon, factor * values.mean())


def fails_above(values, horizon, season_length, limit):
    if values.max() > limit:
        raise ArithmeticError("too large")
    return np.full(horizon, values[-1])


def sleeps_above(values, horizon, season_length, limit):
    for _ in range(100 * int(values.max() > limit)):
        try:
            time.sleep(0.1)
        except Exception:
            continue
    return np.full(horizon, values[-1])


def explodes(values, horizon, season_length):
    return values[-1] * 1000.0 ** np.arange(1, horizon + 1)


def kills_its_worker_once(values, horizon, season_length, marker):
    """The first call that runs on a cluster kills its executor and that one's worker, and leaves the marker."""
    for parent in psutil.Process().parents():
        if any("CoarseGrainedExecutorBackend" in part for part in parent.cmdline()):
            with suppress(FileExistsError):
                Path(marker).touch(exist_ok=False)
                parent.parent().kill()
                parent.kill()
    return np.full(horizon, values[-1])


def share_of_mean(values, horizon, season_length, share):
    return [share * values.mean()] * horizon


class Faulty(RegressorMixin, BaseEstimator):
    def __init__(self, fault=""):
        self.fault = fault

    def fit(self, inputs, targets):
        time.sleep(30 * (self.fault == "hangs"))
        if self.fault == "raises":
            raise MemoryError("no room")
        return self

    def predict(self, inputs):
        return np.zeros(1) if self.fault == "short" else np.full(len(inputs), np.nan)
