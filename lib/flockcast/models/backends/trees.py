"""LightGBM on one thread, reproducibly, with models stored in its own text format."""

from functools import lru_cache
from typing import Any

import numpy as np

from flockcast.core.arrays import Array
from flockcast.models.backends.tree_walk import Forest


def fit_trees(
    options: dict[str, Any],
    rounds: int,
    data: dict[str, Any],
    held_out: dict[str, Any] | None = None,
) -> Array:
    """Train on the `lightgbm.Dataset` arguments in `data`; return the model as UTF-8 bytes."""
    import lightgbm

    fixed = {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbosity": -1}
    options = options | fixed | {"feature_pre_filter": False}
    training = lightgbm.Dataset(**data, params=options)
    checks = [training.create_valid(**held_out, params=options)] if held_out else None
    booster = lightgbm.train(options, training, rounds, valid_sets=checks)
    return np.frombuffer(booster.model_to_string().encode(), np.uint8)


def tree_count(model: Array) -> int:
    return model.tobytes().count(b"\nTree=")


def predict_trees(model: Array, inputs: Array) -> Array:
    text = model.tobytes()
    forest = _forest(text)
    return forest.predict(inputs) if forest else _booster(text).predict(inputs, num_threads=1)


@lru_cache(maxsize=32)
def _forest(text: bytes) -> Forest | None:
    return Forest.parse(text.decode())


def gains(model: Array) -> Array:
    """Return each input's share of the gain of all splits."""
    found = _booster(model.tobytes()).feature_importance("gain")
    return found / (found.sum() or 1.0)


@lru_cache(maxsize=32)
def _booster(text: bytes) -> Any:
    import lightgbm

    return lightgbm.Booster(model_str=text.decode())
