"""The 42 features of FFORMA (Montero-Manso et al. 2020). docs/methods.md lists the departures."""

import warnings
from itertools import product

import numpy as np
from scipy.signal import lfilter

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.features.extraction import FEATURES
from flockcast.features.stl import best_autoregression, loess, stl
from flockcast.task import Task

_SHARED = (
    "entropy",
    "lumpiness",
    "flat_spots",
    "crossing_points",
    "trend",
    "linearity",
    "curvature",
    "spikiness",
    "seasonal_strength",
    "peak",
    "trough",
)
_COMPUTED = (
    *(
        f"{series}_{kind}"
        for series in ("x", "diff1", "diff2")
        for kind in ("acf1", "acf10", "pacf5")
    ),
    *(
        "seas_acf1",
        "seas_pacf",
        "e_acf1",
        "e_acf10",
        "arch_lm",
        "arch_acf",
        "garch_acf",
        "arch_r2",
        "garch_r2",
    ),
    *(
        "alpha",
        "beta",
        "hw_alpha",
        "hw_beta",
        "hw_gamma",
        "hurst",
        "nonlinearity",
        "stability",
        "unitroot_kpss",
        "unitroot_pp",
    ),
)
FFORMA_FEATURES = (*_SHARED, *_COMPUTED, "nperiods", "seasonal_period", "series_length")
_RATES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)


def fforma_features(batch: Batch, task: Task) -> Array:
    """Return [n, 42] for prepared series. As in FFORMA, a feature that is undefined is 0."""
    period = task.season_length
    recent, computed = batch.tail(max(600, 4 * period)), np.zeros((len(batch), len(_COMPUTED)))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for row in range(len(batch)):
            values = recent.series(row)
            if len(values) >= 6 and values.std() > 0:
                computed[row] = _describe((values - values.mean()) / values.std(ddof=1), period)
    shared = batch.features[:, [FEATURES.index(name) for name in _SHARED]]
    fixed = np.tile([len(task.seasons), period], (len(batch), 1))
    return np.nan_to_num(
        np.column_stack([shared, computed, fixed, batch.lengths]), posinf=0, neginf=0
    )


def _describe(values: Array, period: int) -> list[float]:
    from statsmodels.tsa.stattools import kpss

    seasonal, found = 1 < period < len(values) / 2, []
    for differences in range(3):
        whole, partial = _correlations(np.diff(values, differences), 10)
        found += [whole[0], (whole**2).sum(), (partial[:5] ** 2).sum()]
    found += [one[-1] * seasonal for one in _correlations(values, period if seasonal else 1)]
    smooth = (
        np.add(*stl(values, period, 13, 1, 5))
        if seasonal
        else loess(values, max(len(values) // 3, 5) | 1)
    )
    remainder = _correlations(values - smooth, 10)[0]
    found += [remainder[0], (remainder**2).sum(), _arch(values), *_heterogeneity(values)]
    found += [
        *_smoothing_rates(values, 1)[:2],
        *(_smoothing_rates(values, period) if seasonal else np.zeros(3)),
    ]
    width, lags = period if period > 1 else 10, int(4 * (len(values) / 100) ** 0.25)
    tiles = values[: len(values) // width * width].reshape(-1, width)
    stability = tiles.mean(axis=1).var(ddof=1) if len(tiles) > 1 else 0.0
    return [
        *found,
        _hurst(values),
        _nonlinearity(values),
        stability,
        kpss(values, nlags=lags)[0],
        _phillips_perron(values, lags),
    ]


def _correlations(values: Array, lags: int) -> tuple[Array, Array]:
    """Return autocorrelations and partial ones, from lag 1."""
    from statsmodels.tsa.stattools import acovf, levinson_durbin

    covariances = acovf(values, nlag=min(lags, len(values) - 1), fft=False)
    partial = levinson_durbin(covariances, len(covariances) - 1, isacov=True)[2]
    return covariances[1:] / covariances[0], partial[1:]


def _regress(target: Array, inputs: Array) -> tuple[Array, Array]:
    design = np.column_stack([np.ones(len(target)), inputs])
    weights = np.linalg.lstsq(design, target, rcond=None)[0]
    return weights, target - design @ weights


def _arch(values: Array) -> float:
    """Engle's statistic: the R² of the squares on their last 12."""
    squares, times = np.nan_to_num((values - values.mean()) ** 2), np.arange(12, len(values))
    if len(times) < 2:
        return 0.0
    return (
        1
        - _regress(squares[times], squares[times[:, None] - np.arange(1, 13)])[1].var()
        / squares[times].var()
    )


def _heterogeneity(values: Array) -> list[float]:
    """ARCH effects in the residuals of an autoregression, before and after a GARCH(1, 1) fit."""
    weights = best_autoregression(values)
    white = lfilter(np.append(1, -weights), 1, values)[min(len(weights), len(values) - 3) :]
    squares = white**2 / np.mean(white**2)
    grid = [(a, b) for a, b in product(_RATES, _RATES) if a + b < 1]
    variances = np.array([1 + lfilter([0, a], [1, -b], squares - 1) for a, b in grid])
    best = variances[np.nan_to_num(np.log(variances) + squares / variances).sum(axis=1).argmin()]
    both = white, white / np.sqrt(best)
    return [*((_correlations(one**2, 12)[0] ** 2).sum() for one in both), *map(_arch, both)]


def _smoothing_rates(values: Array, period: int) -> Array:
    """Return alpha, beta and gamma of additive Holt-Winters, or of Holt's method for period 1."""
    rates = product(_RATES[1:], _RATES[::2], _RATES[:7] if period > 1 else [0.0])
    grid = np.array([(alpha, alpha * beta, (1 - alpha) * gamma) for alpha, beta, gamma in rates])
    return grid[_smoothing_errors(values, period, grid).argmin()]


@compiled
def _smoothing_errors(values: Array, period: int, grid: Array) -> Array:
    errors, season = np.zeros(len(grid)), np.zeros(period)
    for one in range(len(grid)):
        level = slope = 0.0
        for i in range(period):
            level += values[i] / period
            slope += (values[i + period] - values[i]) / period / period
        for i in range(period):
            season[i] = values[i] - level
        for i in range(period, len(values)):
            miss = values[i] - level - slope - season[i % period]
            level, slope = level + slope + grid[one, 0] * miss, slope + grid[one, 1] * miss
            season[i % period] += grid[one, 2] * miss
            errors[one] += miss * miss
    return errors


def _hurst(values: Array) -> float:
    """0.5 plus Whittle's estimate of the fractional difference, from 0 to 0.5."""
    power, orders = np.abs(np.fft.rfft(values)[1:]) ** 2, np.linspace(0, 0.5, 51)
    shape = (2 * np.sin(np.pi * np.arange(1, len(power) + 1) / len(values))) ** (
        -2 * orders[:, None]
    )
    return (
        0.5 + orders[(np.log((power / shape).mean(axis=1)) + np.log(shape).mean(axis=1)).argmin()]
    )


def _nonlinearity(values: Array) -> float:
    """Teräsvirta's statistic, as tsfeatures scales it."""
    linear = _regress(values[1:], values[:-1])[1]
    cubic = _regress(linear, values[:-1, None] ** np.arange(1, 4))[1]
    return 10 * np.log((linear @ linear) / (cubic @ cubic))


def _phillips_perron(values: Array, lags: int) -> float:
    """The Z-alpha statistic, with a constant."""
    (_, root), residuals = _regress(values[1:], values[:-1])
    count = len(residuals)
    excess = (
        2
        * sum((1 - k / (lags + 1)) * residuals[k:] @ residuals[:-k] for k in range(1, lags + 1))
        / count
    )
    return count * (root - 1) - excess / 2 * count / values[1:].var()
