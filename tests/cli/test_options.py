"""`Settings` declares every option. The command line, which must not import it, has to agree."""

import re
from typing import get_origin

import click
import pytest

from flockcast.cli.main import commands
from flockcast.config.loading import KEYS_ONLY
from flockcast.config.settings import Settings
from flockcast.core.spec import as_list

NOT_SETTINGS = {"input", "output", "future", "config", "set", "run_id", "model_run", "model_output"}


def options_of(name):
    return {one.name: one for one in commands.commands[name].params if one.name not in NOT_SETTINGS}


def test_every_setting_is_an_option_unless_it_is_listed_as_a_key_only():
    forecast, backtest = options_of("forecast"), options_of("backtest")
    assert {*forecast, *backtest} == set(Settings.model_fields) - set(KEYS_ONLY)
    assert set(options_of("predict")) == set(forecast)
    assert set(forecast) ^ set(backtest) == {
        "max_fallback",
        "windows",
        "window_step",
        "cutoff",
        "refit",
    }


@pytest.mark.parametrize("verb", ["forecast", "backtest", "predict", "score"])
def test_the_help_states_each_default_and_lists_repeat(verb):
    for name, option in options_of(verb).items():
        field = Settings.model_fields[name]
        assert option.multiple == (get_origin(field.annotation) is tuple or name == "time_col"), (
            name
        )
        if not field.is_required() and field.default not in (None, ()) and not option.is_flag:
            defaults = as_list(field.default)
            assert option.help.endswith(f"[{', '.join(map(str, defaults))}]"), name


@pytest.mark.parametrize("verb", ["forecast", "backtest", "predict", "score"])
def test_the_help_shows_every_option_and_begins_with_those_that_everyone_needs(verb):
    command = commands.commands[verb]
    shown = re.findall(r"(?m)^  (--[\w-]+)", command.get_help(click.Context(command)))
    assert shown[:2] == ["--input", "--output"]
    assert sorted(shown) == sorted(["--help", *(one.opts[0] for one in command.params)])
