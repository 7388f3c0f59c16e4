"""What each cluster is: a typical series, what sets it apart, and whether its model pays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.ensemble.global_models import SHOWN_CLUSTERS
from flockcast.ensemble.kinds import PARTITION
from flockcast.report.charts import COLOURS, scatter_chart, shape_chart
from flockcast.report.markup import Html, joined, tag
from flockcast.runs.record import Record
from flockcast.runs.stored import run_table, small_table
from flockcast.storage.store import Store
from flockcast.tables.clusters import ClusterSample

_ERRORS = ["cluster_model_error", "global_model_error"]


def cluster_section(store: Store, record: Record) -> Html:
    series = run_table(store, record, "series")
    sample = series.select(
        "features", "clusters", "history", *(_ERRORS if record.has_reasons else ())
    ).summarise(_sampled)
    counts = sample.sums.groupby("partition").size().drop("") if sample else pd.Series()
    if not sample or not (counts > 1).any():
        return tag(
            "p", "The series were not clustered: they are too few, or no member asks for it."
        )
    kinds, parts = "/".join(PARTITION), []
    if kinds in counts:
        # A run that failed has no such table.
        rows = (
            small_table(store, record, "clusters").to_pandas()
            if "clusters" in record.tables
            else None
        )
        errors = (
            {}
            if rows is None
            else rows[rows["member"] == PARTITION[0]].set_index("cluster").to_dict("index")
        )
        introduction = (
            "Some series are of another kind than most, which are in cluster 0. Each kind has its own models, "
            "weights and bands, unless those clearly lost on validation."
        )
        parts += [tag("p", introduction), _figures(sample, kinds, errors)]
    if len(others := counts[(counts > 1) & (counts.index != kinds)]):
        partition = "/".join(record.partition or ())
        partition = partition if partition in others else (others - SHOWN_CLUSTERS).abs().idxmin()
        sums = sample.sums.loc[partition]
        means = sums[_ERRORS].div(sums["validated"], axis=0).join(sums["validated"])
        method = f"The partition {partition}."
        if record.settings.group_col:
            method += " Each domain group has clusters of its own, and those with one number are shown together."
        parts += [tag("p", method), _figures(sample, partition, means.to_dict("index"))]
    legend = "Each chart shows the recent history of a typical series. In a map, like series lie together."
    return joined([*parts, tag("p", legend)])


def _sampled(rows: pa.Table) -> ClusterSample:
    series = pa.Table.from_struct_array(rows["features"]).to_pandas()
    series["hash"] = pd.util.hash_array((series["mean"] + series["variance"]).to_numpy())
    series["history"] = rows["history"].to_numpy()
    entries = rows["clusters"].cast(pa.list_(pa.struct({"key": pa.string(), "value": pa.int32()})))
    names = pc.unique(pc.list_flatten(entries).flatten()[0]).to_pylist()
    labels = {
        name: pc.map_lookup(rows["clusters"], name, "first").fill_null(-1).to_numpy()
        for name in names
    }
    errors = rows.select([name for name in _ERRORS if name in rows.column_names]).to_pandas()
    errors = errors.reindex(series.index, columns=_ERRORS)
    errors["validated"] = errors.notna().all(axis=1)
    return ClusterSample.of(series, labels | {"": np.zeros(len(rows), int)}, errors)


def _figures(sample: ClusterSample, partition: str, errors: Mapping[Any, Any]) -> Html:
    ranks, figures = sample.ranks(partition), []
    clusters = sample.rows["cluster"][ranks.index]
    for cluster, description in sample.descriptions(partition).items():
        own, colour = ranks[clusters == cluster], COLOURS[cluster % len(COLOURS)]
        size = f"Cluster {cluster}, {sample.sums['series'][partition][cluster]:,} series"
        title = tag("b", tag("span", "● ", style=f"color:{colour}"), size)
        typical = sample.rows["history"][((own - own.median()) ** 2).sum(axis=1).idxmin()]
        caption = tag("figcaption", title, f": {description}. {_verdict(errors.get(cluster, {}))}")
        figures.append(tag("figure", caption, shape_chart(np.array(typical, float), colour)))
    centred = (ranks - ranks.mean()).to_numpy()
    points = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    chart = scatter_chart(points, [COLOURS[cluster % len(COLOURS)] for cluster in clusters])
    return tag("div", *figures, chart, class_="pair")


def _verdict(errors: Mapping[str, Any]) -> str:
    if not errors.get("validated"):
        return "No model of its own was validated."
    own, overall = (errors[name] for name in _ERRORS)
    outcome = (
        "matched"
        if abs(own - overall) <= 0.005 * overall
        else "beat"
        if own < overall
        else "lost to"
    )
    return (
        f"On validation its own model {outcome} the single global one: "
        f"an error of {own:.1f}% against {overall:.1f}%, on {errors['validated']:,} series."
    )
