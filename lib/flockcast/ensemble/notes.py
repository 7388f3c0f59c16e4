"""What the members did, and what the user may want to change, as notes on the series."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.ensemble.batch_forecast import BatchForecast
from flockcast.ensemble.members import MemberResults

_NATURAL_CAPS = (1, 100)  # The tops of a share and of a percentage.
# A series is near such a top if the mean of this many last periods exceeds this share of it.
_RECENT_PERIODS, _NEAR_TOP = 12, 0.85


def suggest_cap(outcome: BatchForecast) -> None:
    """Note series that look like percentages or shares near their top, if they are forecast above it."""
    if outcome.outputs.cap is not None:
        return
    batch = outcome.batch.bare
    for top in _NATURAL_CAPS:
        rows = np.flatnonzero(
            (batch.reduce(np.maximum) <= top) & (outcome.paths > top).any(axis=(1, 2))
        )
        recent = batch.take(rows).tail(_RECENT_PERIODS)
        near = (recent.mean(recent.values) > _NEAR_TOP * top) & ((top > 1) | ~outcome.whole[rows])
        outcome.mark(
            rows[near], None, f"above {top}: if that is the most there can be, pass --cap {top}"
        )


def note_members(outcome: BatchForecast, rows: Array, results: MemberResults) -> None:
    """Note on each series the members that failed, were left out or were held back."""
    for column, (name, result) in enumerate(results.by_member.items()):
        for problem, reasons in {"failed": result.failures, "left out": result.left_out}.items():
            notes = [f"{name} {problem}: {reason}" for reason in reasons.values()]
            outcome.mark(rows[list(reasons)], "fallback", notes)
        outcome.failed[rows[list(result.failures)], column] = True
        outcome.mark(
            rows[results.held_back[name]], None, f"{name} held back: it left the plausible range"
        )
