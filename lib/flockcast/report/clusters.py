"""What each cluster is: a typical series, what sets it apart, and whether its model pays."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.frame import Frame, Measure
from flockcast.features.extraction import FEATURES
from flockcast.report.charts import COLOURS, scatter_chart, shape_chart
from flockcast.report.markup import Html, joined, tag
from flockcast.runs.record import Record

_SAMPLE = 1500
_PREFERRED_CLUSTERS = 4
_LABELS = pa.schema(
    {"partition": pa.string(), "cluster": pa.int32(), "own": pa.float64(), "overall": pa.float64()}
)
_ERRORS = ("cluster_model_error", "global_model_error")
# What a low and a high value of a feature mean, compared with the other series.
_WORDS = {
    "mean": ("smaller", "larger"),
    "acf1": ("jumpier from one period to the next", "smoother"),
    "entropy": ("more regular", "more erratic"),
    "lumpiness": ("more even in their swings", "calm at times and wild at others"),
    "max_level_shift": ("steadier in level", "larger jumps in level"),
    "max_variance_shift": ("more even in their swings", "calm at times and wild at others"),
    "max_kl_shift": ("fewer breaks in pattern", "sharper breaks in pattern"),
    "flat_spots": ("seldom flat for long", "longer flat stretches"),
    "crossing_points": (
        "longer runs above or below their usual level",
        "quicker to return to their usual level",
    ),
    "trend": ("less trend", "more trend"),
    "linearity": ("growing less, or falling", "growing more"),
    "curvature": ("bending down", "bending up"),
    "spikiness": ("fewer spikes", "more spikes"),
    "seasonal_strength": ("less seasonal", "more seasonal"),
}


def cluster_section(series: Frame, record: Record) -> Html:
    errors = list(_ERRORS) if record.has_reasons else []
    labels = series.select("clusters", *errors).map(_labels, _LABELS)
    measures: dict[str, Measure] = {
        "count": ("count", "cluster"),
        "unjudged": ("nulls", "own"),
        "own": ("mean", "own"),
        "overall": ("mean", "overall"),
    }
    sizes = labels.aggregate(["partition", "cluster"], **measures).collect().to_pandas()
    counts = sizes.groupby("partition").size()
    if not (counts > 1).any():
        return tag(
            "p", "The series were not clustered: they are too few, or no member asks for it."
        )
    partition = "/".join(record.partition or ())
    if partition not in counts:
        partition = (counts[counts > 1] - _PREFERRED_CLUSTERS).abs().idxmin()
    sample = _sample(series, partition, 2 * _SAMPLE / record.series)
    ranks = sample[list(FEATURES)].rank(pct=True)
    ranks -= ranks.mean()
    points = ranks.to_numpy() @ np.linalg.svd(ranks.to_numpy(), full_matrices=False)[2][:2].T
    figures = []
    for one in sizes[sizes["partition"] == partition].sort_values("cluster").to_dict("records"):
        own, colour = ranks[sample["cluster"] == one["cluster"]], _colour(one["cluster"])
        title = tag(
            "b",
            tag("span", "● ", style=f"color:{colour}"),
            f"Cluster {one['cluster']}, {one['count']:,} series",
        )
        parts = [tag("figcaption", title, f": {_traits(own.mean())}. {_verdict(one)}")]
        if len(own):
            typical = ((own - own.median()) ** 2).sum(axis=1).idxmin()
            parts.append(shape_chart(np.array(sample["history"][typical], float), colour))
        figures.append(tag("figure", *parts))
    method = (
        f"The partition {partition}. Each chart shows the recent history of a cluster's most typical series. "
        f"In the map, each dot is one of {len(sample):,} series, and like ones lie together."
    )
    if record.settings.group_col:
        method += " Each domain group has clusters of its own, and those with one number are shown together."
    chart = scatter_chart(points, [_colour(cluster) for cluster in sample["cluster"]])
    return joined([tag("p", method), tag("div", *figures, chart, class_="pair")])


def _verdict(cluster: dict[Any, Any]) -> str:
    if not (judged := cluster["count"] - cluster["unjudged"]):
        return "None of its series was validated."
    own, overall = cluster["own"], cluster["overall"]
    outcome = (
        "matched"
        if abs(own - overall) <= 0.005 * overall
        else "beat"
        if own < overall
        else "lost to"
    )
    return (
        f"On validation its own model {outcome} the single global one: "
        f"an error of {own:.1f}% against {overall:.1f}%, on {judged:,} series."
    )


def _labels(rows: pa.Table) -> pa.Table:
    entries = rows["clusters"].cast(pa.list_(pa.struct({"key": pa.string(), "value": pa.int32()})))
    owners = pc.list_parent_indices(entries)
    errors = [
        rows[name].take(owners)
        if name in rows.column_names
        else pa.nulls(len(owners), pa.float64())
        for name in _ERRORS
    ]
    return pa.table([*pc.list_flatten(entries).flatten(), *errors], schema=_LABELS)


def _sample(series: Frame, partition: str, share: float) -> pd.DataFrame:
    """Return the cluster and the features of about that share of the series, and at most `_SAMPLE`."""
    schema = pa.schema(
        {"hash": pa.uint64(), "cluster": pa.int32(), "history": pa.list_(pa.float64())}
        | dict.fromkeys(FEATURES, pa.float64())
    )

    def draw(rows: pa.Table) -> pa.Table:
        features = rows["features"].flatten()
        hashes = pd.util.hash_array(features[0].to_numpy() + features[1].to_numpy())
        labels = pc.map_lookup(rows["clusters"], partition, "first")
        drawn = pc.and_(
            labels.is_valid(), pa.array((hashes / 2.0**64 <= share) | (np.arange(len(rows)) < 1))
        )
        return pa.table([hashes, labels, rows["history"], *features], schema=schema).filter(drawn)

    drawn = series.select("features", "clusters", "history").map(draw, schema).collect()
    return drawn.sort_by([("hash", "ascending"), ("cluster", "ascending")])[:_SAMPLE].to_pandas()


def _colour(cluster: int) -> str:
    return COLOURS[cluster % len(COLOURS)]


def _traits(ranks: pd.Series) -> str:
    """Say in which ways a cluster's series differ most from the others."""
    telling = ranks[list(_WORDS)][lambda own: own.abs() > 0.1].sort_values(key=abs, ascending=False)
    traits = dict.fromkeys(_WORDS[str(name)][rank > 0] for name, rank in telling.items())
    return ", ".join(list(traits)[:4]) or "close to the average"
