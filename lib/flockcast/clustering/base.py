"""The interface that a grouping implements, and the groupings that YAML can name."""

from pydantic import PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Registry, Spec
from flockcast.models.base import GlobalModel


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

    def wrap(self, model: GlobalModel) -> GlobalModel:
        """Return what is trained. A grouping that learns from forecast errors wraps the model."""
        return model

    @property
    def most_clusters(self) -> int:
        return 7


GROUPINGS = Registry(
    "flockcast.clustering",
    "method",
    {
        "kmeans": "kmeans:KMeans",
        "kmeans++": "kmeans:KMeans",
        "xmeans": "kmeans:XMeans",
        "snob": "snob:Snob",
        "columns": "unlearned:ByColumns",
        "dtw": "dtw:DtwMedoids",
        "random": "unlearned:RandomClusters",
        "seeds": "unlearned:Seeds",
        "specialists": "specialists:Specialists",
    },
)
