"""What the members did, and what the user may want to change, as notes on the series."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.ensemble.batch_forecast import BatchForecast
from flockcast.ensemble.members import MemberResults


def suggest_cap(outcome: BatchForecast) -> None:
    """Note series that look like percentages or shares near their top, if they are forecast above it."""
    batch = outcome.batch.bare
    for top in (1, 100) if outcome.outputs.cap is None else ():
        rows = np.flatnonzero(
            (batch.reduce(np.maximum) <= top) & (outcome.paths > top).any(axis=(1, 2))
        )
        recent = batch.take(rows).tail(12)
        near = (recent.mean(recent.values) > 0.85 * top) & ((top > 1) | ~outcome.whole[rows])
        outcome.mark(
            rows[near], None, f"above {top}: if that is the most there can be, pass --cap {top}"
        )


def note_members(outcome: BatchForecast, rows: Array, results: MemberResults) -> None:
    for at, (name, result) in enumerate(results.by_member.items()):
        for what, reasons in {"failed": result.failures, "left out": result.left_out}.items():
            notes = [f"{name} {what}: {reason}" for reason in reasons.values()]
            outcome.mark(rows[list(reasons)], "fallback", notes)
        outcome.failed[rows[list(result.failures)], at] = True
        outcome.mark(
            rows[results.held_back[name]], None, f"{name} held back: it left the plausible range"
        )
