"""Choosing each series' lag window once its correlation is known.

Trimmed has three to choose from: a flat top on Omega; a flat top on the prewhitened correlation; and, when
neither can be trusted, a window whose transform is never negative.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from .correlation import Correlation, per_series
from .moments import squared
from .omega import Hull, find_hull
from .recipe import EveryPair, Recipe
from .spectrum import Grid
from .sums import ratio, total
from .whitening import Filter, fit_filter, whiten
from .windows import TwoWindows, at_lags, flat_top, non_negative_window, taper_overlap

_STEEP = 1e4  # the range of a spectrum below which a flat top needs no help
_MISFIT = 3.0  # a bin this many times off the autoregressive model is wrong
_MISFIT_SHARE = 0.1  # and a spectrum with more wrong bins than this is
_RINGING = 1e-3  # as is one that dips this far below zero, relative to its peak


class LagWindow(NamedTuple):
    """The decision. Masks have a last axis of length one."""

    window: np.ndarray  # for the product asked for
    auto_window: np.ndarray  # the same shape about lag zero, for the auto-spectra in a ratio
    closed: np.ndarray
    whitened: np.ndarray = np.zeros(1, bool)
    filters: tuple[Filter, ...] = ()  # of x and y, if any series is whitened
    filtered: tuple[np.ndarray, ...] = ()  # the correlations after them, one a product


def choose_window(recipe: Recipe, products: list[Correlation]) -> LagWindow:
    if isinstance(recipe.method, EveryPair):
        chooser = _Trimmed(recipe, recipe.method, products)
        return chooser.found() if recipe.omega is None else chooser.given()
    if recipe.finds_omega:
        assert isinstance(recipe.method, TwoWindows)
        return _narrowed_pair(recipe, recipe.method, products)
    return LagWindow(np.ones(products[0].lags.size), np.ones(products[-1].lags.size), np.ones(1, bool))


def smooth_window(recipe: Recipe, lags: np.ndarray, centre: int = 0) -> np.ndarray:
    """The non-negative window. The taper's own overlap turns means back into positive definite sums."""
    half = max(0, recipe.limit - abs(centre))
    shape = non_negative_window(half) * taper_overlap(recipe.samples, recipe.geometries[0].taper, half)
    return at_lags(shape, lags - centre)


def _common(hull: Hull, autos: list[Hull]) -> Hull:
    """Widen a cross-correlation's hull to hold the auto-correlations too, so that one shape suits all."""
    return hull.centred(np.maximum.reduce(np.broadcast_arrays(hull.half_width, *(auto.hi for auto in autos))))


def _omega(recipe: Recipe, products: list[Correlation]) -> Hull:
    hull = products[0].hull
    return _common(hull, [auto.hull for auto in products[1:]]) if recipe.is_ratio else hull


def _narrowed_pair(recipe: Recipe, method: TwoWindows, products: list[Correlation]) -> LagWindow:
    """The data went through the pair for all of `+-max_lag`. Reweight it to the pair for the Omega found."""
    main, hull = products[0], _omega(recipe, products)
    margin, closed = hull.transition(recipe.limit, None)
    closed = closed & main.testable
    lo, hi = (
        np.where(closed, hull.lo - margin, -recipe.limit),
        np.where(closed, hull.hi + margin, recipe.limit),
    )
    widest = method.pair(-recipe.limit, recipe.limit).super_window(main.lags)

    def reweight(lo: int, hi: int) -> np.ndarray:
        return ratio(np.minimum(method.pair(lo, hi).super_window(main.lags), widest), widest)

    half = (hi - lo) // 2
    auto = per_series(reweight, -half, half) if recipe.is_ratio else widest
    return LagWindow(per_series(reweight, lo, hi), auto, closed)


class _Candidate(NamedTuple):
    window: np.ndarray
    auto_window: np.ndarray
    closed: np.ndarray


class _Trimmed:
    def __init__(self, recipe: Recipe, method: EveryPair, products: list[Correlation]) -> None:
        self.recipe, self.method, self.products = recipe, method, products
        self.main, self.autos = products[0], products[1:] or products
        self.grid = Grid(scipy.fft.next_fast_len(max(256, self.autos[0].lags.size), real=True), recipe.real)

    @cached_property
    def filters(self) -> list[Filter]:
        choose = not self.method.always_whiten
        return [fit_filter(auto.sums_from_zero, auto.size, self.recipe.order, choose) for auto in self.autos]

    @cached_property
    def order(self) -> np.ndarray:
        return np.maximum(self.filters[0].order, self.filters[-1].order)

    @cached_property
    def gains(self) -> list[np.ndarray]:
        return [squared(one.response(self.grid)) for one in self.filters]

    @cached_property
    def filtered(self) -> tuple[np.ndarray, ...]:
        sides = self.recipe.geometries[0].products
        return tuple(
            whiten(product.values, self.filters[left], self.filters[right])
            for product, (left, right) in zip(self.products, sides, strict=True)
        )

    def _flat_tops(self, hull: Hull, limit: int) -> _Candidate:
        shift = self.recipe.geometries[0].shift
        transition, closed = Hull(hull.lo - shift, hull.hi - shift, hull.empty).transition(
            limit, self.method.transition
        )
        window = per_series(partial(flat_top, self.main.lags), hull.lo, hull.hi, transition)
        if self.main.is_auto:
            return _Candidate(window, window, closed)
        half = hull.half_width
        return _Candidate(
            window, per_series(partial(flat_top, self.autos[0].lags), -half, half, transition), closed
        )

    def _sound(self, window: np.ndarray, whitened: bool) -> np.ndarray:
        """Whether the auto-spectra under `window` neither ring nor stray from their fitted models."""
        verdict = np.ones(1, bool)
        for index, (auto, one) in enumerate(zip(self.autos, self.filters, strict=True)):
            values = self.filtered[index - len(self.autos)] if whitened else auto.values
            spectrum = self.grid.transform(values * window, auto.lags).real
            verdict = verdict & (
                spectrum.min(-1, keepdims=True) >= -_RINGING * spectrum.max(-1, keepdims=True)
            )
            relative = ratio(
                spectrum if whitened else spectrum * self.gains[index], one.residual * auto.variance, 1
            )
            wrong = (relative > _MISFIT) | (relative < 1 / _MISFIT)
            verdict = verdict & (
                (wrong.mean(axis=-1, keepdims=True) <= _MISFIT_SHARE) | (self.recipe.order == 0)
            )
        return verdict

    def _resolved(self, limit: int) -> np.ndarray:
        """Whether the models' peaks are broad. Dividing by a sharp notch gives a line the wrong power."""
        slopes = [abs(np.diff(np.log(gain))).max(axis=-1, keepdims=True) for gain in self.gains]
        decay_time = np.maximum(slopes[0], slopes[-1]) * self.grid.size / (2 * math.pi)
        return decay_time < limit / 2

    def _whitened_hull(self, index: int) -> Hull:
        """Filtered signals are nearly white, so the error of their correlation is known without batches."""
        product, limit = self.products[index], self.recipe.limit
        left, right = (
            self.filters[side].residual * self.autos[side].variance
            for side in self.recipe.geometries[0].products[index]
        )
        score = abs(self.filtered[index]) * np.sqrt(ratio(ratio(product.weights, left), right))
        strength = score * (abs(product.lags) <= limit) / self.recipe.test.normal_critical(2 * limit + 1)
        return find_hull(strength, product.lags)

    def _whitened_candidate(self) -> _Candidate:
        limit = self.recipe.limit
        hull, *autos = map(self._whitened_hull, range(len(self.products)))
        seen = self.main.hull  # a relation too faint for the whitened test is still kept
        widen = np.where(seen.empty, 0, self.order)
        hull = Hull(
            np.where(hull.empty, seen.lo - widen, hull.lo),
            np.where(hull.empty, seen.hi + widen, hull.hi),
            hull.empty & seen.empty,
        )
        candidate = self._flat_tops(_common(hull, autos) if self.recipe.is_ratio else hull, limit)
        usable = candidate.closed & (self.order > 0) & self._resolved(limit)
        own = self._flat_tops(_common(hull.centred(0), autos), 2 * limit) if autos else candidate
        for auto in autos:
            usable = usable & auto.transition(limit, self.method.transition)[1]
        usable = usable & self._sound(own.auto_window, whitened=True)
        return candidate._replace(closed=usable & ~hull.empty)

    def found(self) -> LagWindow:
        recipe, main = self.recipe, self.main
        hull = _omega(recipe, self.products)
        raw = self._flat_tops(hull, recipe.limit)
        closed = raw.closed & main.testable
        # A response that is clearly delayed would lose more to a window about lag zero than to ringing.
        delayed = closed & ((hull.lo > 0) | (hull.hi < 0))
        use_raw = closed & ~hull.empty & self._sound(raw.auto_window, whitened=False)
        use_white, white = np.zeros(1, bool), raw
        if self.order.any():
            white = self._whitened_candidate()
            cost = np.maximum(total(white.window**2), 2 * self.order + 1)
            use_white = white.closed & (~use_raw | (cost < total(raw.window**2)) | self.method.always_whiten)
        use_raw = use_raw | delayed
        centre = np.zeros(1, int)
        if recipe.is_ratio:  # centred on a delay, lest it lower the coherence
            own = main.hull
            centre = np.where(
                own.transition(recipe.limit, None)[1] & (own.lo * own.hi > 0), own.centred(0).lo, 0
            )
        smooth = per_series(partial(smooth_window, recipe, main.lags), centre)
        smooth_auto = per_series(lambda at: smooth_window(recipe, self.autos[0].lags + at, at), centre)
        unrelated = hull.empty & main.testable & (not main.is_auto or main.variance == 0)
        return self._decision(
            np.where(use_white, white.window, np.where(use_raw, raw.window, smooth)),
            np.where(use_white, white.auto_window, np.where(use_raw, raw.auto_window, smooth_auto)),
            (closed & (use_raw | use_white)) | (unrelated & (closed | (not recipe.is_ratio))),
            use_white,
        )

    def _about_peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and half-width of a ratio's plateau: on the delay, and wide enough for all three."""
        ((lo, hi),), lags = self.recipe.intervals, self.main.lags
        heights = np.where((lags >= lo) & (lags <= hi), abs(self.main.values) * self.main.trust, -1)
        centre = lags[heights.argmax(axis=-1, keepdims=True)]
        needed = np.maximum(self.autos[0].hull.hi, self.autos[-1].hull.hi)
        return centre, np.clip(needed, np.maximum(centre - lo, hi - centre), self.recipe.widest_half)

    def _needs_whitening(self, half: np.ndarray) -> np.ndarray:
        """Under a given Omega: where the spectrum is steep, and a bare flat top visibly fails."""
        recipe = self.recipe
        if not (recipe.order and self.order.any()):
            return np.zeros(1, bool)
        if self.method.always_whiten:
            return self.order > 0
        ranges = [ratio(g.max(axis=-1, keepdims=True), g.min(axis=-1, keepdims=True)) for g in self.gains]
        steep = np.maximum(ranges[0], ranges[-1]) > _STEEP
        if not steep.any():
            return steep
        plain = per_series(partial(self._top_about, self.autos[0].lags), 0, half, 0)
        resolved = self._resolved(max(recipe.geometries[0].reach, recipe.grid.size // 4))
        return steep & resolved & ~self._sound(plain, whitened=False)

    def given(self) -> LagWindow:
        recipe, lags = self.recipe, self.main.lags
        centre, half = np.zeros(1, int), np.array([max((hi - lo + 1) // 2 for lo, hi in recipe.intervals)])
        if recipe.is_ratio:
            centre, half = self._about_peak()
        whitened = self._needs_whitening(half)
        widen = np.where(whitened, self.order, 0) if whitened.any() else np.zeros(1, int)
        if recipe.is_ratio:
            window = per_series(partial(self._top_about, lags), centre, half, widen)
            auto = per_series(partial(self._top_about, self.autos[0].lags), 0, half, widen)
        else:
            window, auto = per_series(self._tops_on_omega, widen), np.ones(1)
        return self._decision(window * np.isin(lags, recipe.lags), auto, np.ones(1, bool), whitened)

    def _top_about(self, lags: np.ndarray, centre: int, half: int, widen: int) -> np.ndarray:
        return flat_top(lags, centre - half - widen, centre + half + widen, self.method.tail(2 * half))

    def _tops_on_omega(self, widen: int) -> np.ndarray:
        lags, tail = self.main.lags, self.method.tail
        return np.max(
            [flat_top(lags, lo - widen, hi + widen, tail(hi - lo)) for lo, hi in self.recipe.intervals],
            axis=0,
        )

    def _decision(
        self, window: np.ndarray, auto: np.ndarray, closed: np.ndarray, whitened: np.ndarray
    ) -> LagWindow:
        if not whitened.any():
            return LagWindow(window, auto, closed)
        return LagWindow(window, auto, closed, whitened, (self.filters[0], self.filters[-1]), self.filtered)
