"""From lags to frequencies."""

from typing import NamedTuple

import numpy as np
import scipy.fft


class Grid(NamedTuple):
    """`size` frequencies around the circle, in FFT order; with `half`, those from zero to Nyquist."""

    size: int
    half: bool

    @property
    def frequencies(self) -> np.ndarray:
        """In cycles a sample."""
        return scipy.fft.rfftfreq(self.size) if self.half else scipy.fft.fftfreq(self.size)

    def transform(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """`sum values(lag) exp(-2 pi i f lag)`, exactly, however coarse the grid or distant the lags."""
        folded = np.zeros((*values.shape[:-1], self.size), values.dtype)
        wrapped = lags % self.size
        breaks = [0, *np.flatnonzero(np.diff(wrapped) != 1) + 1, lags.size]
        for first, last in zip(breaks, breaks[1:], strict=False):  # noqa: RUF007
            folded[..., wrapped[first] : wrapped[first] + last - first] += values[..., first:last]
        return scipy.fft.rfft(folded) if self.half else scipy.fft.fft(folded)

    def ascending(self, values: np.ndarray) -> np.ndarray:
        return values if self.half else scipy.fft.fftshift(values, axes=-1)

    def density(self, values: np.ndarray, step: float) -> np.ndarray:
        """Scale a transform to a density. One side carries the other's power too."""
        scale = np.full(values.shape[-1], step)
        if self.half:
            scale[1 : (self.size + 1) // 2] *= 2
        return self.ascending(values * scale)


def both_sides(values: np.ndarray, count: int) -> np.ndarray:
    """Extend an auto-correlation's lags `0` to `count - 1` to negative ones."""
    values = np.broadcast_to(values, (*values.shape[:-1], count))
    return np.concatenate([values[..., :0:-1].conj(), values[..., :1].real, values[..., 1:]], axis=-1)
