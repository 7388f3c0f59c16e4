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
    """The results, and how they were reconciled. The next window trains while they are made."""


@dataclass
class RollingValidation:
    workspace: Workspace
    windows: list[Window] = field(default_factory=list)
    """Oldest first."""

    def before(self, cutoff: int, panel: Panel, ensemble: Ensemble, task: Task) -> "_PastAtCutoff":
        """Return what the windows so far can teach the fit at `cutoff`."""
        first = self.windows[0].past if self.windows else panel
        window_count = validation_sample(panel.size, ensemble, task)[0]
        initial = HeldOutWindows(first, ensemble, task)
        return _PastAtCutoff(
            self.workspace, cutoff, window_count, list(self.windows), initial, ensemble, task
        )


@dataclass(frozen=True)
class _PastAtCutoff:
    """What was known at one cutoff. While too few backtest windows have passed, `initial` fills in."""

    workspace: Workspace
    cutoff: int
    window_count: int
    """How many windows the validation takes."""
    earlier: list[Window]
    initial: HeldOutWindows
    """Windows that are held out of the history before the first cutoff."""
    ensemble: Ensemble
    task: Task

    def held_out(self) -> HeldOut:
        """Return the latest forecasts whose whole horizon had passed by the cutoff."""
        passed = [
            window
            for window in self.earlier[::-1]
            if window.cutoff + self.task.horizon <= self.cutoff
        ]
        parts = [window.forecasts.result()[0].held_out() for window in passed[: self.window_count]]
        if len(parts) < self.window_count:
            stored = unpack_piece(self.workspace.blob("held_out", self._initial_forecasts))
            parts += map(
                HeldOut.load, stored["window"].to_pylist()[: self.window_count - len(parts)]
            )
        return HeldOut.of_windows(parts, self.ensemble, self.task)

    def models(self) -> GlobalModels:
        if self.earlier:
            return self.earlier[-1].models.aged(self.cutoff - self.earlier[-1].cutoff)
        return self.initial.models()

    def _initial_forecasts(self) -> bytes:
        return pack_piece(
            pa.table({"window": [window.dump() for window in self.initial.by_window()]})
        )
