"""The one kernel: transform blocks, multiply them, and add the products in the frequency domain."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import scipy.fft

GROUP_SAMPLES = 2**17  # transformed at once, so that blocks and spectra stay in the cache
MATRIX_BLOCKS = 64  # a matrix product needs a long inner dimension to run at speed
_MATRIX_SIDE = 8
_MATRIX_VALUES = 2**16  # multiplied at once, for the cache again

Rows = Mapping[Hashable, np.ndarray]
RowPair = tuple[Hashable, Hashable]


def is_matrix(left: tuple[int, ...], right: tuple[int, ...]) -> bool:
    """Whether series of these shapes meet as many against many."""
    return math.prod(map(max, left, right)) >= _MATRIX_SIDE * max(math.prod(left), math.prod(right))


def blocks_per_group(shapes: Sequence[tuple[int, ...]], size: int) -> int:
    if is_matrix(shapes[0], shapes[-1]):
        return MATRIX_BLOCKS
    series = max(map(math.prod, shapes))
    # Four rows fill a SIMD transform. Two blocks spread the cost of adding to the running sum.
    return max(2 if series > 1 else 4, GROUP_SAMPLES // (size * series) // 4 * 4)


def cut_blocks(values: np.ndarray, length: int, hop: int) -> np.ndarray:
    """A view of `values` with shape (..., block, sample)."""
    count = (values.shape[-1] - length) // hop + 1
    *outer, step = values.strides
    return np.lib.stride_tricks.as_strided(
        values, (*values.shape[:-1], count, length), (*outer, hop * step, step), writeable=False
    )


class BlockProducts:
    """Running sums of `left(t) conj(right(t - lag))` over blocks, for named pairs of rows."""

    def __init__(self, pairs: list[RowPair], size: int, real: bool) -> None:
        self.pairs, self.size, self.real = pairs, size, real
        self.totals: dict[RowPair, np.ndarray] = {}

    def transform(self, blocks: Rows) -> Rows:
        """Spectra of blocks shaped (..., block, sample). Rows that view one buffer share a transform."""
        forward = scipy.fft.rfft if self.real else scipy.fft.fft
        done: dict[tuple, np.ndarray] = {}
        spectra = {}
        for name, rows in blocks.items():
            identity = (id(rows if rows.base is None else rows.base), rows.size)
            if identity not in done:
                done[identity] = forward(rows, self.size)
            spectra[name] = done[identity].reshape(*rows.shape[:-1], -1)
        return spectra

    def add(self, left: Rows, right: Rows, blocks: int = 1) -> None:
        """Add one group. Rows that hold a single block are the same in each of its `blocks`."""
        for pair in self.pairs:
            a, b = left[pair[0]], right[pair[1]]
            if a.shape[-2] == b.shape[-2] >= blocks and a is not b and is_matrix(a.shape[:-2], b.shape[:-2]):
                self.totals[pair] = _add_matrix_product(self.totals.get(pair), a, b)
                continue
            product, total = _sum_over_blocks(a, b, blocks), self.totals.get(pair)
            if total is None:
                self.totals[pair] = product.astype(np.promote_types(product.dtype, float), copy=False)
            elif total.shape == product.shape and total.dtype.kind == product.dtype.kind:
                total += product
            else:
                self.totals[pair] = total + product

    def lag_sums(self, pair: RowPair, lags: np.ndarray) -> np.ndarray:
        """Hand over one sum, as circular lags."""
        inverse = scipy.fft.irfft if self.real else scipy.fft.ifft
        total = self.totals.pop(pair)
        if total.ndim < 3 or total.size <= _MATRIX_VALUES:
            return inverse(total, self.size).take(lags, axis=-1, mode="wrap")
        return np.stack([inverse(row, self.size).take(lags, axis=-1, mode="wrap") for row in total])


def _sum_over_blocks(left: np.ndarray, right: np.ndarray, blocks: int) -> np.ndarray:
    if min(left.shape[-2], right.shape[-2]) < blocks:
        repeats = blocks // max(left.shape[-2], right.shape[-2])
        return repeats * left.sum(axis=-2) * right.sum(axis=-2).conj()
    if left is right:
        parts = left.view(left.real.dtype)
        squares = np.einsum("...kf,...kf->...f", parts, parts)
        return squares[..., ::2] + squares[..., 1::2]
    product = right.conj()
    if product.shape == left.shape and product.dtype == left.dtype:
        product *= left
    else:
        product = product * left
    return product.sum(axis=-2)


def _add_matrix_product(total: np.ndarray | None, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Every row of `left` against every row of `right`, as one matrix product a frequency."""
    axes = range(left.ndim - 2)
    rows = [axis for axis in axes if right.shape[axis] == 1]
    columns = [axis for axis in axes if left.shape[axis] == 1 and axis not in rows]
    shared = [axis for axis in axes if axis not in rows + columns]
    shape = (*map(max, left.shape[:-2], right.shape[:-2]), left.shape[-1])
    layout = [len(axes), *shared, *rows, *columns]  # of the sum in memory
    if total is None or total.shape != shape:
        earlier, total = (
            total,
            np.zeros([shape[axis] for axis in layout], complex).transpose(np.argsort(layout)),
        )
        if earlier is not None:
            total += earlier
    sides = [math.prod(shape[axis] for axis in side) for side in (rows, columns)]
    twins = left.base is right.base and left.size == right.size and not any(shape[a] > 1 for a in shared)

    def stacked(spectra: np.ndarray, side: int) -> np.ndarray:
        moved = spectra.transpose(left.ndim - 1, *layout[1:], left.ndim - 2)
        return np.ascontiguousarray(moved).reshape(-1, sides[side], spectra.shape[-2])

    step = max(8, _MATRIX_VALUES // math.prod(shape[:-1]))
    for first in range(0, shape[-1], step):
        band = (..., slice(first, first + step))
        a = stacked(left[band], 0)
        target = total[band].transpose(layout)
        target += (a @ (a if twins else stacked(right[band], 1)).conj().swapaxes(-1, -2)).reshape(
            target.shape
        )
    return total
