"""The lag-domain half of an estimate: correlations, their errors, and the test for Omega."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .omega import Hull, find_hull
from .partial import LagSums
from .recipe import Recipe
from .spectrum import both_sides
from .sums import ratio


class Correlation:
    """One product's correlation at every lag that was summed, over all passes. Nothing is windowed."""

    def __init__(self, recipe: Recipe, passes: Sequence[LagSums], index: int) -> None:
        self.recipe, self.index = recipe, index
        self._passes = list(zip(recipe.geometries, passes, strict=True))
        left, right = recipe.geometries[0].products[index]
        self.is_auto = left == right
        if self.is_auto:
            del self._passes[1:]
        self.lags = np.concatenate(
            [np.arange(-g.reach, g.reach + 1) + (0 if self.is_auto else g.shift) for g, _ in self._passes]
        )

    def gather(self, get: Callable[[LagSums], np.ndarray]) -> np.ndarray:
        """Lay out an array of each pass along `lags`."""
        if self.is_auto:
            geometry, sums = self._passes[0]
            return both_sides(get(sums), geometry.reach + 1)
        arrays = [(get(sums), 2 * geometry.reach + 1) for geometry, sums in self._passes]
        if len(arrays) == 1:
            return np.broadcast_to(arrays[0][0], (*arrays[0][0].shape[:-1], self.lags.size))
        series = np.broadcast_shapes(*(array.shape[:-1] for array, _ in arrays))
        return np.concatenate([np.broadcast_to(array, (*series, count)) for array, count in arrays], axis=-1)

    @property
    def sums_from_zero(self) -> np.ndarray:
        return self._passes[0][1].sums[self.index]

    @cached_property
    def weights(self) -> np.ndarray:
        return self.gather(lambda sums: sums.weights[self.index])

    @cached_property
    def size(self) -> np.ndarray:
        """The effective number of samples, or of blocks."""
        return self.weights.max(axis=-1, keepdims=True)

    @cached_property
    def values(self) -> np.ndarray:
        """Zero where no pair exists."""
        return self.gather(lambda sums: ratio(sums.sums[self.index], sums.weights[self.index]))

    @property
    def variance(self) -> np.ndarray:
        """An auto-correlation at lag zero."""
        return self.values[..., self.lags.size // 2, None].real

    @cached_property
    def _scatter(self) -> dict:
        return {id(sums): sums.scatter_of(self.index) for _, sums in self._passes}

    @cached_property
    def stderr(self) -> np.ndarray:
        return self.gather(lambda sums: self._scatter[id(sums)].stderr)

    @cached_property
    def t_value(self) -> np.ndarray:
        return self.recipe.test.t_value(self.values, self.stderr)

    @cached_property
    def tested(self) -> np.ndarray:
        """Which lags count towards Omega, and so towards the correction for testing many."""
        recipe = self.recipe
        if recipe.finds_omega:
            return abs(self.lags) <= recipe.limit
        return (
            np.ones(self.lags.size, bool) if self.is_auto and self.index else np.isin(self.lags, recipe.lags)
        )

    @cached_property
    def strength(self) -> np.ndarray:
        """The t statistic over its critical value; zero where there is no test."""
        batches = self.gather(lambda sums: self._scatter[id(sums)].count)
        strength = self.t_value / self.recipe.test.critical(batches, int(self.tested.sum()))
        return np.where(self.tested & ~np.isnan(strength), strength, 0)

    @cached_property
    def testable(self) -> np.ndarray:
        return ~np.isnan(self.stderr).all(axis=-1, keepdims=True)

    @cached_property
    def hull(self) -> Hull:
        return find_hull(self.strength, self.lags)


def per_series(build: Callable[..., np.ndarray], *parameters: np.ndarray | int) -> np.ndarray:
    """Rows `build(*parameters)` for each series, building each distinct one once."""
    table = np.stack(np.broadcast_arrays(*parameters), axis=-1)
    distinct, which = np.unique(table.reshape(-1, len(parameters)), axis=0, return_inverse=True)
    rows = np.stack([build(*map(int, row)) for row in distinct])
    return rows[which.ravel()].reshape(*table.shape[:-2], -1)
