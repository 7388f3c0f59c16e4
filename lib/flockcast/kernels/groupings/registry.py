"""The groupings that YAML can name."""

from flockcast.kernels.spec import Registry

GROUPINGS = Registry(
    "flockcast.kernels.groupings",
    "method",
    {
        "kmeans++": "kmeans:KMeans",
    },
)
