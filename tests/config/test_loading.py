import pytest

from flockcast import Forecaster, InputError
from flockcast.config.loading import load_settings, preset_names
from flockcast.config.settings import Settings


@pytest.mark.parametrize("preset", preset_names())
def test_a_preset_survives_being_stored(preset):
    settings = load_settings({"horizon": 3, "preset": preset})
    assert Settings.model_validate(settings.stored()) == settings


def test_options_beat_the_file_which_beats_the_preset(tmp_path):
    file = tmp_path / "run.yaml"
    file.write_text("horizon: 4\nseed: 5\ncombiner: median\nholidays: NO\ntarget_col: y\n")
    settings = load_settings(
        {"horizon": 6}, file, {"members.mlp.steps": 7, "members.lightgbm": None}
    )
    assert (settings.horizon, settings.seed, settings.holidays) == (6, 5, "NO")
    assert settings.combiner.method == "median"
    assert settings.members["mlp"].model.steps == 7
    assert "lightgbm" not in settings.members


def test_own_members_read_the_history_as_it_is_however_they_are_given():
    own = {"members": {"naive": "naive"}}
    assert not load_settings({"horizon": 1, **own}).ensemble.adjust.any
    assert not load_settings({"horizon": 1}, None, own).ensemble.adjust.any
    assert load_settings({"horizon": 1}, None, {"members.naive": "naive"}).ensemble.adjust.any


def test_an_override_changes_one_of_two_members_that_share_a_yaml_alias():
    members = load_settings(
        {"horizon": 3, "preset": "localised"}, None, {"members.lstm.grouping.clusters": 3}
    ).members
    assert members["lstm"].grouping.clusters == (3,)
    assert len(members["lstm_fourier"].grouping.clusters) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizn": 3}, "Did you mean 'horizon'"),
        ({"horizon": 0}, "--horizon"),
        ({"horizon": 10**6}, "10000"),
        ({"preset": "fastest"}, "Did you mean 'fast'"),
        ({"level": 0.8}, "percentage"),
        ({"freq": "fortnightly"}, "not a frequency"),
        ({"holidays": "XX"}, "no holiday calendar"),
        ({"members": {"a": "lightgmb"}}, "Did you mean 'lightgbm'"),
        ({"members": {"a": {"model": "mlp", "stepz": 1}}}, "members.a.stepz"),
        ({"members": {"a": {"model": "ets", "grouping": "kmeans"}}}, "Remove its grouping"),
        ({"members": {"ensemble": "ets"}}, "Rename"),
        ({"members": {"a": {"model": "naive", "tuning": {}}}}, "nothing to tune"),
        ({"members": {"a": {"model": "ffnn", "tuning": {"ranges": {"nodez": [1, 2]}}}}}, "nodez"),
        (
            {"members": {"a": {"model": "custom", "function": "plugins:absent"}}},
            "has no attribute 'absent'",
        ),
        ({"members": {"a": {"model": "sktime", "forecaster": "os.getcwd"}}}, "no estimator class"),
        ({"id_col": "y"}, "given twice"),
    ],
)
def test_a_mistake_is_named_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Forecaster(**options)
