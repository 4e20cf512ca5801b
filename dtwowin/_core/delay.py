"""The peak of a cross-correlation, located between samples."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from dtwowin._core.correlation import Correlation
from dtwowin._core.moments import squared
from dtwowin._core.recipe import Recipe
from dtwowin._core.sums import ratio, total
from dtwowin._core.windows import flat_top

_PHAT_SHARE = 0.7  # of the lags, over which its taper spreads the noise
_TAPS = np.arange(-16, 17)
_FRACTIONS = np.linspace(-1, 1, 65)
_SEPARATION = _FRACTIONS[:, None] - _TAPS
_INTERPOLATOR = np.sinc(_SEPARATION) * np.cos(np.pi * _SEPARATION / (2 * _TAPS[-1] + 2)) ** 4


class Peak(NamedTuple):
    lag: np.ndarray  # NaN if the largest value lies at an end of the lags, or beside one without pairs
    significant: np.ndarray


def find_peak(recipe: Recipe, main: Correlation) -> Peak:
    lags, chance = recipe.lags, main.chance_level
    values, trust = main.values[..., main.shown], main.trust[..., main.shown]
    if recipe.variant == "phat":
        values = _phase_transform(recipe, values * trust**2)
        power = squared(values)
        rest = total(power) - power.max(axis=-1, keepdims=True)
        chance = np.sqrt(ratio(rest, _PHAT_SHARE * total(trust > 0)))
    score = abs(values) * trust
    best = score.argmax(axis=-1, keepdims=True)
    height = np.take_along_axis(score, best, axis=-1)
    ends = np.isin(lags, recipe.shown)
    beside = np.take_along_axis(
        np.broadcast_to(trust, score.shape), np.clip(best + np.array([-1, 1]), 0, lags.size - 1), axis=-1
    )
    unseen = ends[best] | (height == 0) | (beside == 0).any(axis=-1, keepdims=True)
    lag = np.where(unseen, np.nan, lags[best] + _refine(values, best))
    return Peak(lag, ~np.isnan(lag) & (height > recipe.test.normal_critical(lags.size) * chance))


def _phase_transform(recipe: Recipe, values: np.ndarray) -> np.ndarray:
    """Give every frequency the same weight, which sharpens the direct path against its echoes."""
    result, lags = np.empty_like(values), recipe.lags
    for lo, hi in recipe.shown:
        run = (lags >= lo) & (lags <= hi)
        edge = (hi - lo) // 8
        spectrum = scipy.fft.fft(
            values[..., run] * flat_top(lags[run], lo + edge, hi - edge, edge), 2 * (hi - lo + 1)
        )
        sharpened = scipy.fft.ifft(ratio(spectrum, abs(spectrum)))[..., : hi - lo + 1]
        result[..., run] = sharpened if values.dtype.kind == "c" else sharpened.real
    return result


def _refine(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    """The offset from `best` at which the band-limited interpolant is largest."""
    near = np.take_along_axis(values, np.clip(best + _TAPS, 0, values.shape[-1] - 1), axis=-1)
    near = ratio(near, abs(near).max(axis=-1, keepdims=True))
    fine = squared(near @ (_INTERPOLATOR / total(_INTERPOLATOR)).T)
    top = fine.argmax(axis=-1, keepdims=True).clip(1, _FRACTIONS.size - 2)
    before, at, after = (np.take_along_axis(fine, top + step, axis=-1) for step in (-1, 0, 1))
    vertex = ratio(after - before, 2 * (2 * at - before - after)).clip(-1, 1)
    return _FRACTIONS[top] + vertex * (_FRACTIONS[1] - _FRACTIONS[0])
