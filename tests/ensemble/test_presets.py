"""Every preset, on a panel where clusters exist and repeating the last season is wrong."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, homogeneity_score

from flockcast.config.loading import load_settings, preset_names
from flockcast.ensemble import serialisation
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.runs.input import pack_in_memory
from samples import long_table, relative_error

# Smaller forms of the members that take seconds.
SHORTCUTS = {
    "tbats": None,
    "nnetar": {"model": "nnetar", "networks": 2},
    "bsts": {"model": "bsts", "draws": 100},
}


def planted(count):
    """Even series rise with a season, and odd ones fall without one."""
    random, time = np.random.default_rng(0), np.arange(30)
    shapes = np.array([(100 + 6 * time) * np.resize([1.3, 1, 0.7, 1], 30), 400 - 7 * time])
    kinds = np.arange(count) % 2
    return kinds, shapes[kinds] * random.normal(1, 0.01, (count, 30))


@pytest.mark.parametrize("preset", sorted(set(preset_names()) - {"pretrained"}))
def test_a_preset_finds_the_groups_uses_its_combiner_and_survives_storage(preset):
    whole = load_settings({"horizon": 2, "preset": preset})
    shortcuts = {f"members.{name}": one for name, one in SHORTCUTS.items() if name in whole.members}
    if preset == "fforma":  # It needs many series to learn from, and ARIMA is slow.
        shortcuts["members.arima"] = None
    shortcuts |= {"validation.windows": 1} | ({"bagging.samples": 2} if whole.bagging else {})
    settings = load_settings({"horizon": 2, "preset": preset, "season": 4}, None, shortcuts)
    groupings = {member.grouping.method for member in settings.members.values() if member.grouping}
    clustered = bool(groupings - {"seeds"})
    learns = settings.combiner.method != "mean"
    slow = any("arima" in name for name in settings.members)
    kinds, series = planted(40 if not slow else 12 if clustered or learns else 2)
    panel, task = pack_in_memory(long_table(dict(enumerate(series[:, :-2]))), settings)
    order = [int(key[2:-2]) for key in panel.batch.keys]
    fitted = FittedEnsemble.on(panel, settings.ensemble, task)
    outcome, actual = fitted.forecast(panel.batch, (80,)), series[order, -2:]

    assert set(outcome.status) == {"ok"}
    naive = relative_error(series[order, -6:-4], actual)
    assert relative_error(outcome.forecasts, actual) < 0.5 * naive
    if clustered:
        # `default` asks for four clusters, each of which must hold one kind alone.
        score = homogeneity_score if preset in ("default", "accurate") else adjusted_rand_score
        assert max(score(kinds[order], one) for one in outcome.clusters.T) == pytest.approx(1)
        assert any(key.partition for key in fitted.global_models.models)
    if learns:
        plain_mean = relative_error(np.nanmean(outcome.members, axis=1), actual)
        assert relative_error(outcome.forecasts, actual) < 0.9 * plain_mean
        assert np.ptp(fitted.validation.scores["weights"]) > 0.05
    restored = serialisation.load(serialisation.dump(fitted), task)
    few = panel.batch.take(np.arange(2))
    np.testing.assert_allclose(
        restored.forecast(few, (80,)).forecast.bounds, outcome.forecast.bounds[:2], rtol=1e-9
    )
