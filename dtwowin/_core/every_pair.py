"""Trimmed's use of the kernel: each pair of samples within reach is summed exactly once."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from .kernel import BlockProducts, RowPair, Rows, blocks_per_group, cut_blocks, is_matrix

_CACHE_LINE = 16  # values


class Row(NamedTuple):
    """Samples, and how to put a stretch of them into a block of `dtype`."""

    values: np.ndarray
    dtype: np.dtype
    put: Callable[[np.ndarray, np.ndarray], None] = np.copyto


class PairSums(NamedTuple):
    lags: dict[RowPair, np.ndarray]
    totals: dict[Hashable, np.ndarray]  # of each row's samples, as they were put


def transform_size(reach: int, samples: int, shapes: Sequence[tuple[int, ...]]) -> int:
    """The FFT length that costs least. A longer one wastes less on halos, but has more bins to finish."""
    matrix, series = is_matrix(shapes[0], shapes[-1]), max(map(math.prod, shapes))
    finishing = 16 if matrix else 6  # as many blocks as cost the same
    longest = max(512, reach * (10 if matrix or series > 16 else 24))
    hop = min(samples, longest, max(reach, math.isqrt(4 * reach * samples // finishing)))
    return scipy.fft.next_fast_len(-(-(hop + 2 * reach) // 64) * 64, real=True)


def sum_every_pair(
    reach: int,
    span: range,
    shapes: Sequence[tuple[int, ...]],
    real: bool,
    rows: Callable[[int, int], Mapping[Hashable, Row]],
    wanted: dict[RowPair, np.ndarray],
) -> PairSums:
    """Sum each product whose later sample lies in `span`, for the `wanted` row pairs and lags.

    A block is transformed together with the `reach` samples before it. That counts the pairs inside that
    halo a second time, so the halo's own products are taken off. Unlike a pair of unequal windows, this
    serves both signs of lag and both auto-spectra from one transform a signal. A row that is not finite
    raises FloatingPointError.
    """
    size = transform_size(reach, len(span), shapes)
    count = math.ceil(len(span) / (size - 2 * reach))
    hop = math.ceil(len(span) / count)
    whole = BlockProducts(list(wanted), size, real)
    halos = BlockProducts(list(wanted), scipy.fft.next_fast_len(2 * reach, real=True), real)
    group = min(count, blocks_per_group(shapes, size))
    buffers: dict[Hashable, np.ndarray] = {}
    totals: dict[Hashable, np.ndarray] = {}
    for first in span[:: group * hop]:
        blocks = _padded_blocks(
            rows(first - reach, min(first + group * hop, span.stop)), reach, hop, size, buffers
        )
        spectra = whole.transform(blocks)
        before = halos.transform({name: values[..., :reach] for name, values in blocks.items()})
        for name in blocks:
            own = np.add.reduce(spectra[name][..., :1] - before[name][..., :1], axis=-2, dtype=complex)
            totals[name] = totals.get(name, 0) + own
            if not np.isfinite(own).all():
                raise FloatingPointError
        whole.add(spectra, spectra)
        halos.add(before, before)
    return PairSums(
        {pair: whole.lag_sums(pair, lags) - halos.lag_sums(pair, lags) for pair, lags in wanted.items()},
        totals,
    )


def _empty_blocks(row: Row, count: int, size: int) -> np.ndarray:
    """Laid out like the row. Transposing a field that is stored time first would cost as much as its FFT."""
    *series, _ = row.values.shape
    width = math.prod(series)
    if width < _CACHE_LINE or abs(row.values.strides[-1]) == row.values.itemsize:
        return np.zeros((*series, count, size), row.dtype)
    # The extra line keeps a series' samples from all falling in one set of the cache.
    by_time = np.zeros((count, size, width + _CACHE_LINE), row.dtype)[..., :width]
    return by_time.transpose(2, 0, 1).reshape(*series, count, size)


def _padded_blocks(
    rows: Mapping[Hashable, Row], reach: int, hop: int, size: int, buffers: dict[Hashable, np.ndarray]
) -> Rows:
    """Cut rows into zero-padded blocks, in buffers that are reused because fresh pages are slow."""
    blocks = {}
    filled: dict[tuple, np.ndarray] = {}
    for name, row in rows.items():
        values = row.values
        identity = (values.__array_interface__["data"], values.size, row.put)
        if identity not in filled:
            full, rest = divmod(values.shape[-1] - reach, hop)
            if name not in buffers or buffers[name].shape[:-2] != values.shape[:-1]:
                buffers[name] = _empty_blocks(row, full + (rest > 0), size)
            buffer = filled[identity] = buffers[name][..., : full + (rest > 0), :]
            if full:
                row.put(buffer[..., :full, : reach + hop], cut_blocks(values, reach + hop, hop))
            if rest:
                row.put(buffer[..., full:, : reach + rest], values[..., None, full * hop :])
                buffer[..., full, reach + rest :] = 0
        blocks[name] = filled[identity].reshape(*values.shape[:-1], -1, size)
    return blocks
