"""The combiners that YAML can name."""

from flockcast.kernels.spec import Registry

COMBINERS = Registry(
    "flockcast.kernels.combiners",
    "method",
    {
        "mean": "averages:Mean",
        "median": "averages:Median",
        "weighted": "weighted:Weighted",
        "stacking": "stacking:Stacking",
        "fforma": "fforma:Fforma",
    },
)
