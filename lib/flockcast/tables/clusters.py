"""The `clusters` table: each cluster's size, what its series are like, and whether its own model pays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.ensemble.outcome import Outcome
from flockcast.features.extraction import FEATURES
from flockcast.stages.results import Results

_SAMPLE = 200  # Of each cluster's series.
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

_SCHEMA = pa.schema(
    {
        "member": pa.string(),
        "partition": pa.string(),
        "cluster": pa.int32(),
        "series": pa.int64(),
        "description": pa.string(),
        "features": pa.struct(dict.fromkeys(FEATURES, pa.float64())),
        "validated": pa.int64(),
        "cluster_model_error": pa.float64(),
        "global_model_error": pa.float64(),
    }
)


@dataclass(frozen=True)
class ClusterSample:
    """A few series of every cluster, however small, and sums over all of them."""

    rows: pd.DataFrame
    """`partition`, `cluster`, `hash`, the features, and any other columns that were given."""
    sums: pd.DataFrame
    """By `partition` and `cluster`: `series`, and the sums of the errors' columns."""

    @classmethod
    def of(
        cls, series: pd.DataFrame, labels: Mapping[str, Array], errors: pd.DataFrame
    ) -> "ClusterSample":
        """`labels` are by partition, and are -1 for a series without a cluster."""
        rows, sums = [], []
        for name, clusters in labels.items():
            keys, labelled = {"partition": name, "cluster": clusters}, clusters >= 0
            rows.append(series.assign(**keys)[labelled])
            sums.append(errors.assign(series=1, **keys)[labelled])
        return cls._reduced(rows, sums)

    def __add__(self, other: "ClusterSample") -> "ClusterSample":
        return self._reduced(
            [self.rows, other.rows], [self.sums.reset_index(), other.sums.reset_index()]
        )

    @classmethod
    def _reduced(cls, rows: list[pd.DataFrame], sums: list[pd.DataFrame]) -> "ClusterSample":
        keys = ["partition", "cluster"]
        kept = pd.concat(rows).sort_values([*keys, "hash"]).groupby(keys).head(_SAMPLE)
        return cls(kept.reset_index(drop=True), pd.concat(sums).groupby(keys).sum())

    def ranks(self, partition: str) -> pd.DataFrame:
        """Return the features of the partition's rows as ranks among all series, from -0.5 to 0.5."""
        rows = self.rows[self.rows["partition"] == partition]
        weights = rows["cluster"].map(
            self.sums["series"][partition] / rows["cluster"].value_counts()
        )
        tied = {name: weights.groupby(rows[name]).sum() for name in FEATURES}
        ranks = {name: rows[name].map(sums.cumsum() - sums / 2) for name, sums in tied.items()}
        return pd.DataFrame(ranks) / weights.sum() - 0.5

    def descriptions(self, partition: str) -> dict[int, str]:
        """Say for each cluster how large its values are, and in which ways it differs most from the panel."""
        described = {}
        for cluster, ranks in self.ranks(partition).groupby(self.rows["cluster"]):
            telling = (
                ranks[list(_WORDS)]
                .mean()[lambda mean: mean.abs() > 0.1]
                .sort_values(key=abs, ascending=False)
            )
            traits = dict.fromkeys(_WORDS[str(name)][rank > 0] for name, rank in telling.items())
            level = float(f"{self.rows['mean'][ranks.index].median():.2g}")
            described[int(str(cluster))] = (
                f"about {level:,.15g} a period; {', '.join(list(traits)[:4]) or 'close to the average'}"
            )
        return described


def cluster_rows(results: Results) -> pa.Table:
    fitted = results.fitted
    names, owners = fitted.partition_names, fitted.partition_owners

    def sample_of(rows: Outcome) -> ClusterSample:
        errors: dict[str, Array] = {}
        for (member, partition), both in fitted.cluster_errors(rows.hash).items():
            judged = np.isfinite(both.sum(axis=1))
            columns = (judged, *np.where(judged[:, None], both, 0).T)
            errors |= {f"{member}/{partition}/{at}": column for at, column in enumerate(columns)}
        series = pd.DataFrame(rows.features, columns=FEATURES).assign(hash=rows.hash)
        labels = dict(zip(names, rows.clusters.T, strict=True))
        return ClusterSample.of(series, labels, pd.DataFrame(errors, series.index))

    sample = results.summarise(sample_of, "hash", "features", "clusters") if names else None
    listed = []
    for (member, partition), name in owners.items():
        if not sample or name not in sample.sums.index:
            continue
        typical = (
            sample.rows[sample.rows["partition"] == name]
            .groupby("cluster")[list(FEATURES)]
            .median()
        )
        for cluster, description in sample.descriptions(name).items():
            sums = sample.sums.loc[name].loc[cluster]
            judged, *errors = (sums.get(f"{member}/{partition}/{at}", 0) for at in range(3))
            means = [error / judged if judged else None for error in errors]
            row = [
                member,
                partition,
                cluster,
                int(sums["series"]),
                description,
                typical.loc[cluster].to_dict(),
            ]
            listed.append(dict(zip(_SCHEMA.names, [*row, int(judged), *means], strict=True)))
    return pa.Table.from_pylist(listed, _SCHEMA)
