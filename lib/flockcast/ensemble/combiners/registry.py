"""The combiners that YAML can name."""

from flockcast.core.registry import Registry

COMBINERS = Registry(
    "flockcast.ensemble.combiners",
    "method",
    {
        "mean": "averages:Mean",
        "median": "averages:Median",
        "weighted": "weighted:Weighted",
        "stacking": "stacking:Stacking",
        "fforma": "fforma:Fforma",
    },
)
