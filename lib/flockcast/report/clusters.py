"""A map of the clusters, and what sets each apart."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.frame import Frame
from flockcast.features.extraction import FEATURES
from flockcast.report.charts import COLOURS, scatter_chart
from flockcast.report.markup import Html, joined, table, tag

_SAMPLE = 1500
_PREFERRED_CLUSTERS = 4
_LABELS = pa.schema({"partition": pa.string(), "cluster": pa.int32()})


def cluster_section(series: Frame, count: int, grouped: bool) -> Html:
    sizes = (
        (
            series.select("clusters")
            .map(_labels, _LABELS)
            .aggregate(_LABELS.names, count=("count", "cluster"))
        )
        .collect()
        .to_pandas()
    )
    counts = sizes.groupby("partition").size()
    if not (counts > 1).any():
        return tag(
            "p", "The series were not clustered: they are too few, or no member asks for it."
        )
    partition = (counts[counts > 1] - _PREFERRED_CLUSTERS).abs().idxmin()
    sample = _sample(series, partition, 2 * _SAMPLE / count)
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


def _labels(rows: pa.Table) -> pa.Table:
    entries = rows["clusters"].cast(pa.list_(pa.struct({"key": pa.string(), "value": pa.int32()})))
    return pa.table(pc.list_flatten(entries).flatten(), schema=_LABELS)


def _sample(series: Frame, partition: str, share: float) -> pd.DataFrame:
    """Return the cluster and the features of about that share of the series, and at most `_SAMPLE`."""
    schema = pa.schema(
        {"hash": pa.uint64(), "cluster": pa.int32()} | dict.fromkeys(FEATURES, pa.float64())
    )

    def draw(rows: pa.Table) -> pa.Table:
        features = rows["features"].flatten()
        hashes = pd.util.hash_array(features[0].to_numpy() + features[1].to_numpy())
        labels = pc.map_lookup(rows["clusters"], partition, "first")
        drawn = pc.and_(
            labels.is_valid(), pa.array((hashes / 2.0**64 <= share) | (np.arange(len(rows)) < 1))
        )
        return pa.table([hashes, labels, *features], schema=schema).filter(drawn)

    drawn = series.select("features", "clusters").map(draw, schema).collect()
    return drawn.sort_by([("hash", "ascending"), ("cluster", "ascending")])[:_SAMPLE].to_pandas()


def _colour(cluster: int) -> str:
    return COLOURS[cluster % len(COLOURS)]


def _traits(ranks: pd.Series) -> str:
    telling = ranks[ranks.abs() > 0.1].sort_values(key=abs, ascending=False)[:3]
    traits = [
        f"{'high' if rank > 0 else 'low'} {str(name).replace('_', ' ')}"
        for name, rank in telling.items()
    ]
    return ", ".join(traits) or "close to the average"
