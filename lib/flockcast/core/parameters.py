"""What a method has learned, as plain arrays by name; its portable form; and that form's version."""

import io
import zipfile
from typing import TypeAlias

import numpy as np

from flockcast.core.arrays import Array
from flockcast.errors import InputError

FORMAT_VERSION = 5


def check_format(what: str, version: str, fix: str) -> None:
    if not version.isdigit() or int(version) > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, but this release reads up to version "
            f"{FORMAT_VERSION}. {fix}"
        )


Parameters: TypeAlias = dict[str, Array]


UNSTORED = "unstored"
"""The name of an array that lives only as long as the run, since it is a pickle."""


def dump_parameters(parameters: Parameters) -> bytes:
    """Return a NumPy `.npz` archive without pickles. Equal parameters give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, value in parameters.items():
            entry = io.BytesIO()
            np.save(entry, value, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), entry.getvalue(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def load_parameters(payload: bytes) -> Parameters:
    """What should never have been stored is never read."""
    with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files if not name.endswith(UNSTORED)}


def merge_parameters(parts: list[Parameters]) -> Parameters:
    """Keep several models' parameters as one model's."""
    return {f"{at}.{name}": value for at, part in enumerate(parts) for name, value in part.items()}


def split_parameters(parameters: Parameters) -> list[Parameters]:
    parts: dict[str, Parameters] = {}
    for key, value in parameters.items():
        at, dot, name = key.partition(".")
        if dot:
            parts.setdefault(at, {})[name] = value
    return list(parts.values())
