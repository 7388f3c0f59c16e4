"""Score presets and peers on a folder of benchmark sets: one core, no Spark.

    python scripts/benchmarks/accuracy.py DATA --run default --run fast --run statsforecast --period test

Choose settings with the default period, the end of each training set. Runs that the results file
already holds are skipped, and the table shows all that it holds for the period.
"""

import os
import re
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ablation import ablations
from benchmark_sets import BenchmarkSet, append_result, catalog, markdown, saved_results
from flockcast.cli.options import keywords
from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.metrics import naive_error
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.validation import HeldOutWindows
from peers import DECILES, PEERS, Answer


class _KeptWindows(HeldOutWindows):
    """Keeps the held-out forecasts, for the ablation."""

    def held_out(self) -> MemberForecasts:
        self.kept = super().held_out()
        return self.kept


def cpu_seconds() -> float:
    """Of this process and of those that it has waited for."""
    return sum(os.times()[:4])


def measure(one: BenchmarkSet, run: str, period: str, overrides: dict[str, Any]) -> dict[str, Any]:
    settings = one.settings(overrides, preset="default" if run in PEERS else run)
    panel, task, actual = one.pack(settings, period)
    started = cpu_seconds()
    if run in PEERS:
        return scores(one, panel.batch, PEERS[run](panel.batch, task), actual) | {
            "seconds": cpu_seconds() - started
        }
    ensemble = settings.ensemble.pinned()
    past = _KeptWindows(panel, ensemble, task)
    fitted = FittedEnsemble.on(panel, ensemble, task, lambda *_: past)
    outcome = fitted.forecast(panel.batch, (20, 40, 60, 80))
    seconds = cpu_seconds() - started
    deciles = outcome.forecast.paths[:, np.argsort([0.5, *outcome.forecast.outputs.shares])]
    return scores(one, panel.batch, Answer(outcome.forecasts, deciles), actual) | {
        "seconds": seconds,
        "ablation": {
            name: one.score(panel.batch, forecasts, actual)
            for name, forecasts in ablations(fitted, past.kept, panel.batch, outcome)
        },
    }


def scores(one: BenchmarkSet, history: Batch, answer: Answer, actual: Array) -> dict[str, Any]:
    """The quantile loss is the mean over the deciles, on the scale of MASE."""
    found: dict[str, Any] = {
        "score": one.score(history, answer.forecasts, actual),
        "quantile_loss": None,
        "coverage": None,
    }
    if answer.deciles is not None:
        misses, shares = actual[:, None] - answer.deciles, DECILES[:, None]
        losses = mean_of_finite(2 * np.maximum(shares * misses, (shares - 1) * misses), axis=(1, 2))
        scale = naive_error(history, one.entry["mase_lag"])
        inside = (misses[:, 0] >= 0) & (misses[:, -1] <= 0)
        found["quantile_loss"] = float(mean_of_finite(losses / np.where(scale > 0, scale, np.nan)))
        found["coverage"] = float(100 * inside[np.isfinite(actual)].mean())
    return found


def score_table(results: pd.DataFrame) -> str:
    def cell(row: Any) -> str:
        bands = "" if pd.isna(row.coverage) else f" / {row.quantile_loss:.3f} / {row.coverage:.0f}%"
        return f"{row.score:.4g}{bands} ({row.seconds:.0f} s)"

    cells = results.assign(cell=list(map(cell, results.itertuples())))
    table = cells.pivot(index="set", columns="run", values="cell").fillna("")
    scores = results.pivot(index="set", columns="run", values="score")[results["run"].unique()]
    ratios = np.exp(np.log(scores.div(scores.iloc[:, 0], axis=0)).mean())
    rows = [[name, *table.loc[name, scores.columns]] for name in results["set"].unique()]
    last = ["geometric mean ratio", *(f"{ratio:.3f}" for ratio in ratios)]
    return markdown(
        [["score / quantile loss / coverage of 80% (CPU)", *scores.columns], *rows, last]
    )


def ablation_table(results: pd.DataFrame) -> str:
    changes = pd.DataFrame(results["ablation"].tolist()).div(results["score"].to_numpy(), axis=0)
    rows = [
        [
            name,
            *(
                f"{100 * (ratio - 1):+.1f}%"
                for ratio in (np.exp(np.log(one).mean()), one.median(), one.min(), one.max())
            ),
        ]
        for name, one in changes.items()
    ]
    return markdown([["error", "geometric mean", "median", "best set", "worst set"], *rows])


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--run", "runs", multiple=True, help=f"A preset, {' or '.join(PEERS)}; repeatable.")
@click.option("--period", type=click.Choice(["validation", "test"]), default="validation")
@click.option("--only", default="", help="A pattern for the sets' names.")
@click.option("--set", "pairs", multiple=True, help="KEY=VALUE, as in `flockcast forecast`.")
@click.option("--ablation", metavar="PRESET", help="Also print that run's ablation.")
@click.option("--results", type=Path, default="accuracy.jsonl", show_default=True)
def main(
    data: Path,
    runs: list[str],
    period: str,
    only: str,
    pairs: list[str],
    ablation: str | None,
    results: Path,
) -> None:
    overrides = keywords({"set": pairs}).get("set", {})
    for run in runs:
        for name in filter(re.compile(only).search, catalog(data)):
            label = {"run": " ".join([run, *pairs]), "set": name, "period": period}
            if not any(label.items() <= saved.items() for saved in saved_results(results)):
                with threadpool_limits(1):
                    found = measure(BenchmarkSet.open(data, name), run, period, overrides)
                append_result(results, label | found)
                click.echo(f"{label['run']} on {name}: {found['score']:.4g}", err=True)
    saved = pd.DataFrame([one for one in saved_results(results) if one["period"] == period])
    if saved.empty:
        raise click.UsageError(
            f"{results} holds no run on the {period} period. Pass --run default."
        )
    click.echo(score_table(saved))
    if ablation:
        click.echo("\n" + ablation_table(saved[saved["run"] == ablation]))


if __name__ == "__main__":
    main()
