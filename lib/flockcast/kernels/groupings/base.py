"""The interface that a grouping implements."""

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.batch import Batch
from flockcast.kernels.spec import Spec


class Grouping(Spec):
    """Divides series into clusters, in one or several ways, each called a partition.

    A member trains one model per cluster of each partition, and averages over the partitions.
    """

    method: str
    min_series: int = 5
    """Series of a smaller cluster use the overall model."""

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        """Return the partitions by name, learned from a sample."""
        raise NotImplementedError

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        """Return [n] cluster numbers. A series' cluster must not depend on the others."""
        raise NotImplementedError
