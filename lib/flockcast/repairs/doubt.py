"""A second outcome that a forecast must allow for."""

from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array

SURE = 0.98
"""From this chance on, the other outcome lies outside a 95% band, and zero sales are forecast as exactly 0."""


class Doubt(NamedTuple):
    """The second outcome is the members' forecast times `factors`, plus `offsets`. It comes with `chances`.

    For example, sales that have just doubled may go back: a factor of 0.5. All fields are [n, horizon].
    The steps are not independent: if one takes the second outcome, so does every step with a higher chance.
    """

    chances: Array
    factors: Array
    offsets: Array

    @classmethod
    def none(cls, count: int, horizon: int) -> "Doubt":
        shape = (count, horizon)
        return cls(np.zeros(shape), np.ones(shape), np.zeros(shape))

    def take(self, rows: Array) -> "Doubt":
        return Doubt(*(field[rows] for field in self))

    def other(self, paths: Array) -> Array:
        """Return the second outcome of [n, any, horizon] paths."""
        return paths * self.factors[:, None] + self.offsets[:, None]

    def resolved(self, paths: Array, aim: str) -> Array:
        """Return [n, any, horizon] the mean of both outcomes, or for the median the likelier one."""
        shares = self.chances if aim == "mean" else self.chances > 0.5
        return paths + shares[:, None] * (self.other(paths) - paths) if shares.any() else paths
