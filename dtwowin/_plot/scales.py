"""The horizontal range and scale that make a result readable. Both leave every value in the plot."""

import numpy as np
from matplotlib.axes import Axes

from dtwowin._plot.panels import Panel

_LOW_SHARE = 0.03  # of the band: power crowded below this needs a logarithmic axis
_LEAST_LAGS = 16


def fit_horizontal(ax: Axes, panel: Panel) -> None:
    if panel.along == "frequency" and panel.kind in ("spectrum", "eigenvalues"):
        _spread_low_frequencies(ax, panel)
    elif panel.along == "lag" and (inside := panel.table("in_omega")) is not None and not panel.doubts():
        _close_in(ax, panel.data.lag.values, inside.max(axis=0))


def _spread_low_frequencies(ax: Axes, panel: Panel) -> None:
    frequencies = panel.data.frequency.values
    power = np.nansum(abs(panel.rows), axis=0)
    if frequencies[0] == 0 and power[frequencies <= _LOW_SHARE * frequencies[-1]].sum() > 0.8 * power.sum():
        # Linear up to the first bin, which keeps zero frequency in view.
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(frequencies[1])), linscale=0.5)
        ax.set_xlim(0, frequencies[-1])


def _close_in(ax: Axes, lags: np.ndarray, inside: np.ndarray) -> None:
    if inside.any():
        lo, hi = lags[inside][[0, -1]]
        margin = max(hi - lo, abs(lo + hi) / 8, _LEAST_LAGS * np.diff(lags).min())
        if lags[0] < lo - margin and hi + margin < lags[-1]:
            ax.set_xlim(lo - margin, hi + margin)
