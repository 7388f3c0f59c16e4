"""Custom members that misbehave on purpose."""

import time

import numpy as np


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
