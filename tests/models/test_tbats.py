import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

from flockcast.core.batch import Batch
from flockcast.models.local.tbats import Form
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import relative_error


def forecast(name, values, task):
    return MODELS.parse(name).forecast(Batch.of([values]), task).values[0]


def test_the_filter_is_the_papers_state_space_model():
    """A damped trend, two seasons and ARMA(1, 1), in the paper's matrices."""
    alpha, beta, phi, ar, ma = 0.3, 0.05, 0.9, 0.4, -0.2
    angles, gammas = np.array([0.9, 1.8, 0.12]), [0.01, -0.02, 0.03, 0.02]
    turns = [[[np.cos(one), np.sin(one)], [-np.sin(one), np.cos(one)]] for one in angles]
    gains = np.array([alpha, beta, *gammas[:2], *gammas, 1, 1])
    weights = np.array([1, phi, 1, 0, 1, 0, 1, 0, ar, ma])
    transition = block_diag([[1, phi], [0, phi]], *turns, np.zeros((2, 2)))
    transition[:-1, -2:] = np.outer(gains[:-1], [ar, ma])
    random = np.random.default_rng(0)
    values, seed = random.normal(size=40), random.normal(size=10)
    state, expected = seed, []
    for value in values:
        expected.append(weights @ state)
        state = transition @ state + gains * (value - expected[-1])
    rates = np.array([alpha, beta, phi, *gammas, ar, ma])
    found = Form(values, 1, angles, rates, 2, (1, 1)).run(rates, values, seed[None].copy())
    assert found[0] == pytest.approx(expected)


def test_it_agrees_with_statsforecast():
    time = np.arange(72)
    values = 100 + time + 20 * np.sin(np.pi * time / 3) + np.random.default_rng(0).normal(size=72)
    ours, theirs = (forecast(name, values, Task(6, (6,))) for name in ("compiled_tbats", "tbats"))
    assert ours == pytest.approx(theirs, rel=0.015)


@pytest.mark.parametrize("seasons", [(52.18,), (7, 30.44)])
def test_a_season_of_real_length_stays_in_phase_as_it_grows(seasons):
    """Rounding 52.18 would put the eighth harmonic out of phase within four years."""
    time = np.arange(813)
    waves = sum(np.sin(2 * np.pi * time / one) for one in seasons) + np.cos(
        16 * np.pi * time / 52.18 if len(seasons) == 1 else 4 * np.pi * time / 30.44
    )
    truth = 50 * np.exp(0.002 * time + 0.2 * waves)
    values = truth * np.exp(np.random.default_rng(0).normal(0, 0.02, len(time)))
    found = forecast("compiled_tbats", values[:-13], Task(13, seasons))
    assert relative_error(found, truth[-13:]) < 0.015


def test_it_models_what_is_left_as_arma():
    """The errors swing about, which no smoothing follows."""
    values = lfilter([1], [1, 0.8], np.append(np.random.default_rng(0).normal(size=300), 6))
    found = forecast("compiled_tbats", values, Task(2))
    assert found == pytest.approx(values[-1] * np.array([-0.8, 0.64]), abs=0.8)
