"""Loads TensorFlow inside the tasks that train a network, and nowhere else."""

import os
from contextlib import suppress
from functools import cache
from typing import Any


@cache
def tensorflow() -> Any:
    """Return the module, set to one thread: Spark already runs a task per core."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # oneDNN's results vary with memory alignment, and it is no faster at these sizes.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    import tensorflow as tf

    with suppress(RuntimeError):  # The user's own code has started TensorFlow already.
        tf.config.set_visible_devices([], "GPU")
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    return tf
