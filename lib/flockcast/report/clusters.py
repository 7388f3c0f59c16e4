"""A map of the clusters, and what sets each apart."""

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flockcast.features.extraction import FEATURES
from flockcast.report.charts import COLOURS, scatter_chart
from flockcast.report.markup import Html, joined, table, tag

_SAMPLE = 1500
_PREFERRED_CLUSTERS = 4


def cluster_section(series: DataFrame, grouped: bool) -> Html:
    labels = series.select("features", F.explode("clusters").alias("partition", "cluster"))
    sizes = labels.groupBy("partition", "cluster").count().toArrow().to_pandas()
    counts = sizes.groupby("partition").size()
    if not (counts > 1).any():
        return tag(
            "p", "The series were not clustered: they are too few, or no member asks for it."
        )
    partition = (counts[counts > 1] - _PREFERRED_CLUSTERS).abs().idxmin()
    chosen = labels.where(F.col("partition") == partition).orderBy(F.hash("features"), "cluster")
    sample = chosen.select("cluster", "features.*").limit(_SAMPLE).toArrow().to_pandas()
    ranks = sample[list(FEATURES)].rank(pct=True)
    ranks -= ranks.mean()
    points = ranks.to_numpy() @ np.linalg.svd(ranks.to_numpy(), full_matrices=False)[2][:2].T
    rows: list[list[str]] = [["cluster", "series", "what sets it apart"]]
    own = sizes[sizes["partition"] == partition].sort_values("cluster")
    for cluster, size in zip(own["cluster"], own["count"], strict=True):
        mark = tag("span", "● ", style=f"color:{_colour(cluster)}")
        rows.append(
            [
                joined([mark, str(cluster)]),
                f"{size:,}",
                _traits(ranks[sample["cluster"] == cluster].mean()),
            ]
        )
    method = (
        f"The partition {partition}. Each dot is one of {len(sample):,} series, on the first "
        "two principal components of the features' ranks."
    )
    if grouped:
        method += (
            " Each domain group has clusters of its own, and equal numbers share a colour here."
        )
    chart = scatter_chart(points, [_colour(cluster) for cluster in sample["cluster"]])
    return joined([tag("p", method), tag("div", chart, table(rows, numbers=False), class_="pair")])


def _colour(cluster: int) -> str:
    return COLOURS[cluster % len(COLOURS)]


def _traits(ranks: pd.Series) -> str:
    telling = ranks[ranks.abs() > 0.1].sort_values(key=abs, ascending=False)[:3]
    traits = [
        f"{'high' if rank > 0 else 'low'} {str(name).replace('_', ' ')}"
        for name, rank in telling.items()
    ]
    return ", ".join(traits) or "close to the average"
