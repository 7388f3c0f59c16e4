"""The interface that a grouping implements."""

from pydantic import PositiveInt

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.batch import Batch
from flockcast.kernels.models.base import GlobalModel
from flockcast.kernels.spec import Spec


class Grouping(Spec):
    """Divides series into clusters, in one or several ways, each called a partition.

    A member trains one model per cluster of each partition, and averages over the partitions.
    """

    method: str
    min_series: PositiveInt = 5
    """Series of a smaller cluster use the overall model."""
    as_input: bool = False
    """Train one model per partition instead, with the cluster as a categorical input."""

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        """Return the partitions by name, learned from a sample. Each holds its `count`."""
        raise NotImplementedError

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        """Return [n] cluster numbers. A series' cluster must not depend on the others."""
        raise NotImplementedError

    def around(self, model: GlobalModel) -> GlobalModel:
        """Return what is trained. A grouping that learns from forecast errors wraps the model."""
        return model

    @property
    def most_clusters(self) -> int:
        return 7
