"""In a backtest, each window gives the later ones their validation, and models to start from."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from flockcast.core.frame import pack_piece, unpack_piece
from flockcast.core.panel import Panel
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.validation import HeldOut, HeldOutWindows, validation_sample
from flockcast.stages.results import Results
from flockcast.storage.workspace import Workspace
from flockcast.task import Task


class Window(NamedTuple):
    cutoff: int
    past: Panel
    models: GlobalModels
    forecasts: Future[tuple[Results, str | None]]
    """With how they were reconciled. The next window trains while they are made."""


@dataclass
class RollingValidation:
    workspace: Workspace
    windows: list[Window] = field(default_factory=list)
    """Oldest first."""

    def before(self, cutoff: int, panel: Panel, ensemble: Ensemble, task: Task) -> "_Before":
        first = self.windows[0].past if self.windows else panel
        count = validation_sample(panel.size, ensemble, task)[0]
        initial = HeldOutWindows(first, ensemble, task)
        return _Before(self.workspace, cutoff, count, list(self.windows), initial, ensemble, task)


@dataclass(frozen=True)
class _Before:
    """What was known at one cutoff. Windows held out before the first cutoff stand in at the start."""

    workspace: Workspace
    cutoff: int
    count: int
    earlier: list[Window]
    initial: HeldOutWindows
    ensemble: Ensemble
    task: Task

    def held_out(self) -> HeldOut:
        """Return the latest forecasts whose whole horizon had passed by the cutoff."""
        passed = [
            one for one in self.earlier[::-1] if one.cutoff + self.task.horizon <= self.cutoff
        ]
        parts = [one.forecasts.result()[0].held_out() for one in passed[: self.count]]
        if len(parts) < self.count:
            stored = unpack_piece(self.workspace.blob("held_out", self._initial_forecasts))
            parts += map(HeldOut.load, stored["window"].to_pylist()[: self.count - len(parts)])
        return HeldOut.of_windows(parts, self.ensemble, self.task)

    def models(self) -> GlobalModels:
        if self.earlier:
            return self.earlier[-1].models.aged(self.cutoff - self.earlier[-1].cutoff)
        return self.initial.models()

    def _initial_forecasts(self) -> bytes:
        return pack_piece(pa.table({"window": [one.dump() for one in self.initial.by_window()]}))
