"""The one kernel: transform blocks, multiply them, and add the products in the frequency domain."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import scipy.fft

GROUP_SAMPLES = 2**16  # transformed at once, so that blocks and spectra stay in the L2 cache
MATRIX_BLOCKS = 64  # a matrix product needs a long inner dimension to run at speed
_MATRIX_SIDE = 8

Rows = Mapping[Hashable, np.ndarray]


def is_matrix(left: tuple[int, ...], right: tuple[int, ...]) -> bool:
    """Whether series of these shapes meet as many against many."""
    total = math.prod(np.broadcast_shapes(left, right))
    return total >= _MATRIX_SIDE * max(math.prod(left), math.prod(right))


def blocks_per_group(shapes: list[tuple[int, ...]], size: int) -> int:
    if is_matrix(shapes[0], shapes[-1]):
        return MATRIX_BLOCKS
    # Four rows fill a SIMD transform, and spread the cost of adding to the running sum.
    return max(4, GROUP_SAMPLES // (size * max(map(math.prod, shapes))) // 4 * 4)


def cut_blocks(values: np.ndarray, length: int, hop: int) -> np.ndarray:
    """A view of `values` with shape (..., block, sample)."""
    count = (values.shape[-1] - length) // hop + 1
    *outer, step = values.strides
    return np.lib.stride_tricks.as_strided(
        values, (*values.shape[:-1], count, length), (*outer, hop * step, step), writeable=False
    )


class BlockProducts:
    """Running sums of `left(t) conj(right(t - lag))` over blocks, for named pairs of rows."""

    def __init__(self, pairs: list[tuple[Hashable, Hashable]], size: int, real: bool) -> None:
        self.pairs, self.size, self.real = pairs, size, real
        self.totals: dict[tuple[Hashable, Hashable], np.ndarray] = {}

    def transform(self, blocks: Rows) -> Rows:
        """Spectra of blocks shaped (..., block, sample). Rows that share a buffer share a transform."""
        forward = scipy.fft.rfft if self.real else scipy.fft.fft
        done: dict[tuple, np.ndarray] = {}
        spectra = {}
        for name, rows in blocks.items():
            identity = (rows.ctypes.data, rows.size, rows.shape[-2:], rows.strides[-2:])
            if identity not in done:
                done[identity] = forward(rows, self.size)
            spectra[name] = done[identity].reshape(*rows.shape[:-1], -1)
        return spectra

    def add(self, left: Rows, right: Rows) -> None:
        for pair in self.pairs:
            product = _sum_over_blocks(left[pair[0]], right[pair[1]])
            total = self.totals.get(pair)
            if total is None:
                self.totals[pair] = product.astype(np.promote_types(product.dtype, float), copy=False)
            elif total.shape == product.shape and total.dtype.kind == product.dtype.kind:
                total += product
            else:
                self.totals[pair] = total + product

    def lag_sums(self, pair: tuple[Hashable, Hashable], lags: np.ndarray) -> np.ndarray:
        """Hand over one sum, as circular lags."""
        inverse = scipy.fft.irfft if self.real else scipy.fft.ifft
        return inverse(self.totals.pop(pair), self.size).take(lags, axis=-1, mode="wrap")


def _sum_over_blocks(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left is right:
        parts = left.view(left.real.dtype)
        squares = np.einsum("...kf,...kf->...f", parts, parts)
        return squares[..., ::2] + squares[..., 1::2]
    if is_matrix(left.shape[:-2], right.shape[:-2]):
        return _matrix_product(left, right)
    product = right.conj()
    if product.shape == left.shape and product.dtype == left.dtype:
        product *= left
    else:
        product = product * left
    return product.sum(axis=-2)


def _matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Every row of `left` against every row of `right`, as one matrix product a frequency."""
    axes = range(left.ndim - 2)
    rows = [axis for axis in axes if right.shape[axis] == 1]
    columns = [axis for axis in axes if left.shape[axis] == 1 and axis not in rows]
    shared = [axis for axis in axes if axis not in rows + columns]
    shape = (*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-1])
    order = [*shared, left.ndim - 1, *rows, *columns, left.ndim - 2]

    def stacked(spectra: np.ndarray, side: list[int]) -> np.ndarray:
        count = math.prod(shape[axis] for axis in side)
        return np.ascontiguousarray(spectra.transpose(order)).reshape(-1, count, spectra.shape[-2])

    product = stacked(left, rows) @ stacked(right, columns).conj().swapaxes(-1, -2)
    layout = [*shared, len(axes), *rows, *columns]
    return product.reshape([shape[axis] for axis in layout]).transpose(np.argsort(layout))
