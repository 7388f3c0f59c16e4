from typing import get_args

import numpy as np
import pytest

from flockcast.commands.simulate import Process, Simulation
from flockcast.features.stl import best_autoregression


def generate(process, number=0, length=5000, **options):
    return Simulation(process=process, series=9, length=length, **options).generate(number)


@pytest.mark.parametrize("mix", ["homogeneous", "heterogeneous", "mixed"])
@pytest.mark.parametrize("process", get_args(Process))
def test_series_are_seeded_distinct_and_at_least_one(process, mix):
    first, again, second, reseeded = (
        generate(process, number, 100, mix=mix, seed=seed)
        for number, seed in ((0, 0), (0, 0), (1, 0), (0, 1))
    )
    assert first.tolist() == again.tolist()
    assert not np.allclose(first, second)
    assert not np.allclose(first, reseeded)
    assert 1 <= first.min() <= first.max() < 20


def test_the_mix_decides_which_series_share_their_coefficients():
    def first_weights(mix):
        return np.array(
            [
                best_autoregression(generate("ar3", number, 20_000, mix=mix, groups=2))[0]
                for number in range(6)
            ]
        )

    assert np.ptp(first_weights("homogeneous")) < 0.1 < np.ptp(first_weights("heterogeneous")[::2])
    mixed = first_weights("mixed")
    assert max(np.ptp(mixed[::2]), np.ptp(mixed[1::2])) < 0.1 < abs(mixed[0] - mixed[1])


def test_each_process_follows_its_equation():
    seasonal = generate("sar")
    assert np.corrcoef(seasonal[12:], seasonal[:-12])[0, 1] == pytest.approx(0.85, abs=0.03)
    chaotic = generate("logistic") - 1
    calm = (chaotic[:-1] > 0.2) & (chaotic[:-1] < 0.8)
    assert (chaotic[1:] - 3.6 * chaotic[:-1] * (1 - chaotic[:-1]))[calm].std() == pytest.approx(
        0.1, rel=0.1
    )
    delayed = generate("mackey-glass") - 1
    np.testing.assert_allclose(
        delayed[24:], 0.9 * delayed[23:-1] + 0.2 * delayed[:-24] / (1 + delayed[:-24] ** 10)
    )
    daily = np.abs(np.fft.rfft(generate("fourier", length=24 * 365)))
    assert daily[365:1826:365].mean() > 20 * np.median(daily)
