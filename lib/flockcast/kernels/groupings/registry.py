"""The groupings that YAML can name."""

from flockcast.kernels.spec import Registry

GROUPINGS = Registry(
    "flockcast.kernels.groupings",
    "method",
    {
        "kmeans": "kmeans:KMeans",
        "kmeans++": "kmeans:KMeans",
        "xmeans": "xmeans:XMeans",
        "snob": "snob:Snob",
        "dtw": "dtw:WarpedMedoids",
        "random": "chance:RandomClusters",
        "seeds": "chance:Seeds",
        "specialists": "specialists:Specialists",
    },
)
