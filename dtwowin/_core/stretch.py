"""Lag sums of one stretch by the general route: any method, with gaps, tapers and the record's ends."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce

import numpy as np
import scipy.fft

from .geometry import Geometry
from .kernel import GROUP_SAMPLES, BlockProducts, Rows, blocks_per_group, cut_blocks, is_matrix
from .samples import Samples
from .sums import Level, Sums, add_levels, existing, first_finite, measure_level, total
from .windows import end_taper

RowPair = tuple[Hashable, Hashable]
_MASK = -1  # the row that counts pairs


def transform_size(reach: int, matrix: bool = False) -> int:
    """The FFT length at which Trimmed costs least a sample. A matrix keeps a sum for every bin of it."""
    return max(256, 2 ** math.ceil(math.log2(max(1, reach) * (8 if matrix else 12))))


def sum_every_pair(
    geometry: Geometry,
    signals: Sequence[Samples],
    start: int,
    stop: int,
    rows: Callable[[int, int], Rows],
    wanted: dict[RowPair, np.ndarray],
) -> dict[RowPair, np.ndarray]:
    """Sum each product whose later sample lies in `start:stop`, for the `wanted` row pairs and lags.

    A block is transformed together with the `reach` samples before it. That counts the pairs inside that
    halo a second time, so the halo's own products are taken off. Unlike a pair of unequal windows, this
    serves both signs of lag and both auto-spectra from one transform a signal.
    """
    reach = geometry.reach
    shapes = [signal.shape for signal in signals]
    real = all(signal.dtype.kind != "c" for signal in signals)
    size = transform_size(reach, is_matrix(shapes[0], shapes[-1]))
    count = math.ceil((stop - start) / (size - 2 * reach))
    hop = math.ceil((stop - start) / count)
    if count < 8:
        size = scipy.fft.next_fast_len(hop + 2 * reach, real=True)
    whole = BlockProducts(list(wanted), size, real)
    halos = BlockProducts(list(wanted), scipy.fft.next_fast_len(max(1, 2 * reach), real=True), real)
    group = min(count, blocks_per_group(shapes, size))
    buffers: dict[Hashable, np.ndarray] = {}
    for first in range(start, stop, group * hop):
        blocks = _padded_blocks(
            rows(first - reach, min(first + group * hop, stop)), reach, hop, size, buffers
        )
        spectra = whole.transform(blocks)
        whole.add(spectra, spectra)
        spectra = halos.transform({name: values[..., :reach] for name, values in blocks.items()})
        halos.add(spectra, spectra)
    return {pair: whole.lag_sums(pair, lags) - halos.lag_sums(pair, lags) for pair, lags in wanted.items()}


def _padded_blocks(rows: Rows, reach: int, hop: int, size: int, buffers: dict[Hashable, np.ndarray]) -> Rows:
    """Cut rows into zero-padded blocks, in buffers that are reused because fresh pages are slow."""
    blocks = {}
    filled: dict[tuple, np.ndarray] = {}
    for name, values in rows.items():
        identity = (values.ctypes.data, values.size)
        if identity not in filled:
            full, rest = divmod(values.shape[-1] - reach, hop)
            shape = (*values.shape[:-1], full + (rest > 0), size)
            if name not in buffers or buffers[name].shape != shape:
                buffers[name] = np.zeros(shape, values.dtype)
            buffer = filled[identity] = buffers[name]
            if full:
                buffer[..., :full, : reach + hop] = cut_blocks(values, reach + hop, hop)
            if rest:
                buffer[..., full, : reach + rest] = values[..., full * hop :]
                buffer[..., full, reach + rest :] = 0
        blocks[name] = filled[identity].reshape(*values.shape[:-1], -1, size)
    return blocks


def general_sums(geometry: Geometry, signals: Sequence[Samples], start: int, stop: int) -> Sums:
    """The sums of `start:stop`, in double precision, with the weights transformed like the data."""
    before, after = geometry.halo
    pivots = [_pivot(signal, start - before, stop + after) for signal in signals]
    entries = range(geometry.basis + 1)
    wanted: dict[RowPair, np.ndarray] = {
        ((left, a), (right, b)): geometry.lags((left, right))
        for left, right in geometry.products
        for a in entries
        for b in entries
    }
    route = _trimmed if geometry.pair is None else _paired
    found, pairs = route(geometry, signals, start, stop, pivots, wanted)
    tables = tuple(
        tuple(tuple(found[(left, a), (right, b)] for b in entries) for a in entries)
        for left, right in geometry.products
    )
    levels = tuple(_level(geometry, s, start, stop, pivot) for s, pivot in zip(signals, pivots, strict=True))
    return Sums(stop - start, levels, tables, np.rint(pairs.real))


def _spans(signal: Samples, start: int, stop: int) -> Iterable[tuple[int, int]]:
    step = max(256, GROUP_SAMPLES // math.prod(signal.shape))
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


def _pivot(signal: Samples, start: int, stop: int) -> np.ndarray:
    pivot = np.zeros((*signal.shape, 1))
    for span in _spans(signal, start, stop):
        pivot = np.where(pivot == 0, first_finite(signal.padded(*span)), pivot)
        if pivot.all():
            break
    return pivot


def _level(geometry: Geometry, signal: Samples, start: int, stop: int, pivot: np.ndarray) -> Level:
    spans = _spans(signal, start, stop)
    return reduce(
        add_levels, (measure_level(geometry, signal.padded(*span), span[0], pivot) for span in spans)
    )


def _basis_rows(geometry: Geometry, weights: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    return [weights] if geometry.basis == 1 else [weights, weights * geometry.position(times)]


def _trimmed(
    geometry: Geometry,
    signals: Sequence[Samples],
    start: int,
    stop: int,
    pivots: list[np.ndarray],
    wanted: dict[RowPair, np.ndarray],
) -> tuple[dict[RowPair, np.ndarray], np.ndarray]:
    tapered = geometry.taper > 0 and not is_interior(geometry, start, stop)

    def rows(first: int, last: int) -> Rows:
        times = np.arange(first, last)
        named: dict[Hashable, np.ndarray] = {}
        for index, (signal, pivot) in enumerate(zip(signals, pivots, strict=True)):
            values, weights = existing(signal.padded(first, last), pivot)
            if tapered:
                named[index, _MASK] = weights
                taper = end_taper(times, *geometry.record(index), geometry.taper)
                values *= taper
                weights = weights * taper
            named |= {
                (index, a): row for a, row in enumerate([values, *_basis_rows(geometry, weights, times)])
            }
        return named

    left, right = geometry.products[0]
    row = _MASK if tapered else 1
    counted = ((left, row), (right, row))
    found = sum_every_pair(
        geometry, signals, start, stop, rows, wanted | {counted: geometry.lags((left, right))}
    )
    return found, found[counted]


def is_interior(geometry: Geometry, start: int, stop: int) -> bool:
    first, last = interior(geometry)
    return first <= start and stop <= last


def interior(geometry: Geometry) -> tuple[int, int]:
    """The part of the grid whose blocks and halos meet neither a taper nor the end of a record."""
    return (
        max(0, geometry.shift) + geometry.taper + geometry.reach,
        geometry.samples + min(0, geometry.shift) - geometry.taper,
    )


def _paired(
    geometry: Geometry,
    signals: Sequence[Samples],
    start: int,
    stop: int,
    pivots: list[np.ndarray],
    wanted: dict[RowPair, np.ndarray],
) -> tuple[dict[RowPair, np.ndarray], np.ndarray]:
    """The paper's sum over blocks. A block with a gap is left out."""
    pair = geometry.pair
    assert pair is not None
    frame = pair.left.size
    size = scipy.fft.next_fast_len(max(frame, 2 * geometry.reach + 1), real=True)
    products = BlockProducts(list(wanted), size, all(signal.dtype.kind != "c" for signal in signals))
    group = blocks_per_group([signal.shape for signal in signals], size)
    starts = geometry.blocks_in(start, stop)
    one, other = geometry.products[0]
    count = np.zeros((1,) * (len(signals[0].shape) + 1))
    if not starts:
        return dict.fromkeys(wanted, count), count
    for offset in range(0, len(starts), group):
        chosen = starts[offset : offset + group]
        first, last = chosen[0] - pair.lead, chosen[-1] - pair.lead + frame
        times = cut_blocks(np.arange(first, last), frame, pair.hop)
        blocks: dict[tuple[int, int], np.ndarray] = {}
        whole = []
        for index, (signal, pivot) in enumerate(zip(signals, pivots, strict=True)):
            values, mask = (
                cut_blocks(a, frame, pair.hop) for a in existing(signal.padded(first, last), pivot)
            )
            whole.append(mask[..., geometry.support(index)].min(axis=-1))
            weights = mask * whole[-1][..., None]
            rows = [values * weights, *_basis_rows(geometry, weights, times)]
            blocks |= {(index, a): row for a, row in enumerate(rows)}
        count = count + total(whole[one] * whole[other])
        left = right = _windowed(
            products, blocks, pair.left, geometry.both_ways or pair.left is pair.right, 0
        )
        if pair.left is not pair.right:
            right = _windowed(products, blocks, pair.right, geometry.both_ways, 1)
        products.add(left, right)
        if geometry.both_ways:
            products.add(right, left)
    share = 0.5 if geometry.both_ways else 1.0
    return {names: share * products.lag_sums(names, lags) for names, lags in wanted.items()}, count


def _windowed(
    products: BlockProducts,
    blocks: dict[tuple[int, int], np.ndarray],
    window: np.ndarray,
    every: bool,
    side: int,
) -> Rows:
    used = {names[side] for names in products.pairs}
    return products.transform({name: rows * window for name, rows in blocks.items() if every or name in used})
