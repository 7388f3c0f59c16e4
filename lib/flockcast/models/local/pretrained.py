"""Chronos (Ansari et al. 2024 and 2025), through its makers' package. Nothing is trained."""

import json
import re
import warnings
from contextlib import suppress
from functools import cache, partial
from hashlib import file_digest, sha256
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from pydantic import PositiveInt

from flockcast.core.arrays import Array, chunks
from flockcast.core.batch import Batch
from flockcast.errors import InputError, first_line
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.inputs.preprocessing import mean_scale
from flockcast.task import Task

_VALUES_PER_PASS = 40_000
_LOADING = Lock()


class Chronos(LocalModel):
    name: str = "amazon/chronos-2"
    """On the Hugging Face hub, or a folder."""
    revision: str | None = None
    """By default the latest. A run records the one that it used."""
    context: PositiveInt = 1024
    """The most values of a series that it reads."""
    events: bool = False
    """It gets the history with its events, and learns them from the known columns."""
    bands: bool = False
    """Its quantiles count in the bands as much as its forecast does in the ensemble's."""

    @property
    def reads_events(self) -> bool:
        return self.events

    def packages(self) -> tuple[str, ...]:
        return ("chronos",)

    def history(self, task: Task) -> int:
        return self.context

    def pinned(self) -> "Chronos":
        if not find_spec("chronos"):
            raise InputError(
                "The member chronos needs an extra. Install it with: pip install 'flockcast[pretrained]'"
            )
        name, revision = pin(self.name, self.revision)
        kind = json.loads((folder_of(name, revision) / "config.json").read_text("utf-8")).get(
            "chronos_pipeline_class"
        )
        if kind not in ("Chronos2Pipeline", "ChronosBoltPipeline"):
            raise InputError(
                f"{self.name} is neither a Chronos-2 nor a Chronos-Bolt model. Use amazon/chronos-2."
            )
        return self.model_copy(update={"name": name, "revision": revision})

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        shares, quantiles = self.quantiles(batch, task)
        low, median, high = (quantiles[:, np.abs(shares - one).argmin()] for one in (0.1, 0.5, 0.9))
        # Each quantile stands for the chances that are nearest to it.
        weights = np.diff([0, *(shares[1:] + shares[:-1]) / 2, 1])
        floor = np.where(batch.reduce(np.minimum) >= 0, 0, -np.inf)[:, None, None]
        mean = np.einsum("q,nqh->nh", weights, np.maximum(quantiles, floor))
        values = median if task.aim == "median" else mean
        return Forecasts(
            values,
            spread=(high - low) / 2,
            quantiles=(shares, quantiles - values[:, None]) if self.bands else None,
        )

    def quantiles(self, batch: Batch, task: Task) -> tuple[Array, Array]:
        """Return the model's own shares, and [n, shares, horizon] their quantiles."""
        import torch

        with _LOADING:
            pipeline = _load(self.name, self.revision)
        shares, scale = np.array(pipeline.quantiles), mean_scale(batch)
        # The model scales each series itself, but in single precision.
        values = np.where(batch.observed, batch.values / scale[batch.owners], np.nan).astype(
            np.float32
        )
        covariates = (
            type(pipeline).__name__ == "Chronos2Pipeline"
            and batch.known.shape[1] + batch.past.shape[1]
        )
        inputs = [
            _with_covariates(values, batch, row)
            if covariates
            else torch.from_numpy(values[batch.span(row)])
            for row in range(len(batch))
        ]
        # Series of like length share a pass, so that little of it is padding. None sees another.
        order, found = (
            np.argsort(batch.lengths, kind="stable"),
            np.empty((len(batch), len(shares), task.horizon)),
        )
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # There is a task for every core.
        try:
            for part in chunks(
                (batch.lengths[order] + task.horizon + 50) * (1 + covariates), _VALUES_PER_PASS
            ):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    paths = pipeline.predict(
                        [inputs[row] for row in order[part]], prediction_length=task.horizon
                    )
                found[order[part]] = [one.numpy().reshape(found.shape[1:]) for one in paths]
        finally:
            torch.set_num_threads(threads)
        return shares, np.sort(found, axis=1) * scale[:, None, None]


def _with_covariates(values: Array, batch: Batch, row: int) -> dict[str, Any]:
    span = batch.span(row)
    known = {f"known_{at}": column for at, column in enumerate(batch.known[span].T)}
    past = {f"past_{at}": column for at, column in enumerate(batch.past[span].T)}
    future = dict(zip(known, batch.future[row].T, strict=True))
    return {"target": values[span], "past_covariates": known | past, "future_covariates": future}


@cache
def _load(name: str, revision: str | None) -> Any:
    """Once per worker."""
    from chronos import BaseChronosPipeline
    from transformers.utils import logging

    logging.disable_progress_bar()
    return BaseChronosPipeline.from_pretrained(folder_of(name, revision), device_map="cpu")


_FILES = ("*.json", "*.safetensors")


def is_folder(name: str) -> bool:
    """A name on the hub has the form `owner/model`."""
    return Path(name).is_dir() or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name)


def pin(name: str, revision: str | None) -> tuple[str, str]:
    """Fetch the model, and return its full name and its exact revision. A folder's is a checksum."""
    if not is_folder(name):
        return name, folder_of(name, revision).name
    folder, digest = folder_of(name, None).absolute(), sha256()
    for file in sorted(one for pattern in _FILES for one in folder.glob(pattern)):
        with file.open("rb") as content:
            digest.update(file_digest(content, "sha256").digest())
    found = f"sha256:{digest.hexdigest()}"
    if revision not in (None, found):
        raise InputError(
            f"The model in {name} is not the revision {revision}. Put those files back, "
            "or train again with `flockcast forecast`."
        )
    return str(folder), found


def folder_of(name: str, revision: str | None) -> Path:
    """The hub's client locks its cache, so each machine downloads a revision once."""
    if is_folder(name):
        if not _is_complete(folder := Path(name).expanduser()):
            raise InputError(
                f"The folder {name} holds no model: it needs config.json and a .safetensors file. Download one into "
                "a folder that all machines share, or give a name such as amazon/chronos-2."
            )
        return folder
    from huggingface_hub import snapshot_download

    fetch = partial(snapshot_download, name, revision=revision, allow_patterns=list(_FILES))
    if re.fullmatch(
        "[0-9a-f]{40}", revision or ""
    ):  # A commit never changes, so the hub need not be asked.
        with suppress(OSError):
            if _is_complete(folder := Path(fetch(local_files_only=True))):
                return folder
    try:
        folder = Path(fetch())
    except Exception as error:
        raise InputError(
            f"The model {name} could not be fetched from the Hugging Face hub: {first_line(error)}. Check the name, "
            "or download it into a shared folder and give that as the member's `name`."
        ) from None
    return folder_of(str(folder), None)


def _is_complete(folder: Path) -> bool:
    return (folder / "config.json").is_file() and any(folder.glob("*.safetensors"))
