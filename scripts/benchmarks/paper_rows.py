"""The rows of the papers' tables: what to run, and the figures that were published."""

from dataclasses import dataclass, field
from typing import Any

CIF = ("cif12", "cif6")
_FEATURES = {"features": "nonseasonal", "scaling": "range"}
GROUPINGS: dict[str, Any] = {
    "Baseline": None,
    "Kmeans.OC": {"method": "kmeans", "clusters": "elbow", **_FEATURES},
    "KmeansPlus.OC": {"method": "kmeans++", "clusters": "elbow", **_FEATURES},
    "Xmeans": {"method": "xmeans", **_FEATURES},
    "DTW.Number": "dtw",
    "Kmeans.Number": {"method": "kmeans", **_FEATURES},
    "KmeansPlus.Number": {"method": "kmeans++", **_FEATURES},
    "Kmeans.Seed": {"method": "kmeans", "clusters": "elbow", "seeds": 6, **_FEATURES},
    "KmeansPlus.Seed": {"method": "kmeans++", "clusters": "elbow", "seeds": 6, **_FEATURES},
    "Specialists": "specialists",
    "Ensemble.Seed": "seeds",
    "Random.OC": {"method": "random", "clusters": "elbow", **_FEATURES},
    "Random.Number": "random",
    "Random.Seed": {"method": "random", "clusters": "elbow", "seeds": 6, **_FEATURES},
}
# Godahewa et al. 2021, Table 4: mean sMAPE on M3 monthly and on CIF, in the order of GROUPINGS.
_TABLE_4 = {
    "pooled_regression": (
        "14.36 14.29 14.22 14.31 14.04 13.91 14.03 14.09 14.22 14.09 - 14.41 14.27 14.24",
        "12.86 12.24 12.19 12.79 12.49 12.33 12.60 12.21 12.24 12.47 - 12.86 12.64 12.67",
    ),
    "ffnn": (
        "15.60 15.71 15.19 15.26 14.89 15.18 15.02 15.57 15.37 15.61 15.36 15.79 15.42 15.39",
        "16.30 13.54 13.29 14.29 13.44 14.06 13.80 13.11 13.52 15.03 15.06 15.69 14.82 14.40",
    ),
    "lstm": (
        "14.82 - - - 14.14 - 14.32 - - 14.55 - - - -",
        "11.47 - - - 11.10 - 10.92 - - 10.55 - - - -",
    ),
}
_EAT = ("ets", "arima", "theta")


@dataclass(frozen=True)
class Figure:
    name: str
    paper: float | None
    members: tuple[str, ...] = ()
    """Score the mean of these members, not the ensemble."""
    metric: str = "smape"


@dataclass(frozen=True)
class Experiment:
    """One run per set. Several sets are scored as one, series by series."""

    table: str
    sets: tuple[str, ...]
    options: dict[str, Any]
    figures: list[Figure]
    overrides: dict[str, Any] = field(default_factory=dict)
    pooled: bool = False
    """Train one model across the sets, at the longest horizon."""

    @property
    def name(self) -> str:
        return f"{self.table}/{'+'.join(self.sets)}/{self.figures[0].name}"


def experiments() -> list[Experiment]:
    return [*_localisation(), *_bandara(), *_weekly(), *_meade(), *_simulations()]


def _alone(**member: Any) -> dict[str, Any]:
    return {"members": {"only": member}, "combiner": "mean"}


def _localisation() -> list[Experiment]:
    found, by_category = [], {"group_col": "category"}
    for model, columns in _TABLE_4.items():
        for sets, column in zip((("m3_monthly",), CIF), columns, strict=True):
            for (name, grouping), paper in zip(GROUPINGS.items(), column.split(), strict=True):
                # The `localised` run below has this row as one of its members.
                if paper != "-" and (model, name, sets) != (
                    "lstm",
                    "KmeansPlus.Number",
                    ("m3_monthly",),
                ):
                    options = _alone(model=model, grouping=grouping) | (
                        {} if sets == CIF else by_category
                    )
                    found.append(
                        Experiment(
                            "table4", sets, options, [Figure(f"{model} {name}", float(paper))]
                        )
                    )
    figures = [
        Figure("localised", 13.44),
        Figure("lstm KmeansPlus.Number", 14.32, ("lstm",)),
        Figure("ets", 14.14, ("ets",)),
        Figure("arima", 14.25, ("arima",)),
    ]
    return [
        *found,
        Experiment("table4", ("m3_monthly",), {"preset": "localised", **by_category}, figures),
    ]


def _bandara() -> list[Experiment]:
    preset, unclustered = {"preset": "lstm-clusters"}, {"members.lstm.grouping": None}
    return [
        Experiment("bandara", CIF, preset, [Figure("LSTM.Cluster", 10.5)]),
        Experiment(
            "bandara",
            CIF,
            preset,
            [Figure("LSTM.All", 10.7)],
            unclustered | {"members.lstm.lags": 7},
            pooled=True,
        ),
        Experiment("bandara", ("nn5_daily",), preset, [Figure("LSTM.Cluster", 21.6)]),
        Experiment("bandara", ("nn5_daily",), preset, [Figure("LSTM.All", 23.3)], unclustered),
    ]


def _weekly() -> list[Experiment]:
    pool = ("theta", "tbats", "dhr_arima", "lstm")
    published = {
        "nn5_weekly": (10.16, 10.38, 12.06, 11.63, 11.32, 10.38),
        "solar_weekly": (19.02, 22.81, 24.76, 18.93, 20.38, 27.78),
        "m4_weekly": (6.42, 6.84, 8.70, 7.14, 8.82, 7.77),
    }
    rows = {"weekly": (), "Average_WeekSel": pool} | {name: (name,) for name in pool}
    return [
        Experiment(
            "weekly",
            (name,),
            {"preset": "weekly"},
            [Figure(row, paper, rows[row]) for row, paper in zip(rows, papers, strict=True)],
        )
        for name, papers in published.items()
    ]


def _meade() -> list[Experiment]:
    published = {  # nRMSE, nMAE and MAPE.
        "m3_yearly": {
            "BEAT": (0.3470, 0.2991, 20.81),
            "EAT": (0.3412, 0.2938, 20.41),
            "meanBaggedBEAT": (0.3508, 0.3026, 21.43),
            "meanBaggedEAT": (0.3477, 0.3001, 20.90),
        },
        "m3_quarterly": {
            "BEAT": (0.1323, 0.1131, 11.80),
            "EAT": (0.1310, 0.1120, 11.78),
            "meanBaggedBEAT": (0.1349, 0.1156, 12.16),
            "meanBaggedEAT": (0.1325, 0.1136, 11.90),
        },
    }
    found = []
    for name, papers in published.items():
        for prefix in ("", "meanBagged"):
            figures = [
                Figure(prefix + row, paper, members, metric)
                for row, members in {"BEAT": (), "EAT": _EAT}.items()
                for metric, paper in zip(
                    ("nrmse", "nmae", "mape"), papers[prefix + row], strict=True
                )
            ]
            options = {"preset": "beat", "bagging": {"samples": 10} if prefix else None}
            found.append(Experiment("meade", (name,), options, figures))
    return found


def _simulations() -> list[Experiment]:
    members = {
        "pooled_regression_3": {"model": "pooled_regression", "lags": 3, "intercept": True},
        "pooled_regression": {"model": "pooled_regression", "lags": 15, "intercept": True},
        "local_ar_3": {"model": "ar", "order": 3},
        "ffnn": {"model": "multi_output_ffnn", "lags": 15},
        "lightgbm": {"model": "lightgbm_per_step", "lags": 15},
        "lstm": {"model": "lstm", "lags": 15, "seasonality": "none", "normalise": "mean"},
    }
    figures = [Figure(name, None, (name,)) for name in members]
    options = {"members": members, "combiner": "mean"}
    return [
        Experiment("simulation", (process,), options, figures) for process in ("ar3", "logistic")
    ]
