"""The groupings that YAML can name."""

from flockcast.core.registry import Registry

GROUPINGS = Registry(
    "flockcast.clustering",
    "method",
    {
        "kmeans": "kmeans:KMeans",
        "kmeans++": "kmeans:KMeans",
        "xmeans": "xmeans:XMeans",
        "snob": "snob:Snob",
        "columns": "columns:ByColumns",
        "dtw": "dtw:DtwMedoids",
        "random": "random:RandomClusters",
        "seeds": "random:Seeds",
        "specialists": "specialists:Specialists",
    },
)
