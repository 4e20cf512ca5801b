"""Unbiased cross-spectra and cross-correlations of very long signals, on Zarr and Dask.

Importing this package adds the ``.twowin`` accessor to xarray's DataArray and Dataset.
"""

from . import _accessor  # noqa: F401
from ._api.bias import bias_norm
from ._api.matrices import csd_matrix, spod
from ._api.methods import Rectangular, Smooth, Trimmed, Welch
from ._api.omega import find_omega
from ._api.planning import Plan, plan
from ._api.relations import coherence, delay, transfer_function
from ._api.request import VERSION as __version__  # noqa: F401
from ._api.spectra import correlation, csd, estimate, psd
from ._io.opening import open_dataset
from ._io.results import open_result, save

__all__ = [
    "Plan",
    "Rectangular",
    "Smooth",
    "Trimmed",
    "Welch",
    "bias_norm",
    "coherence",
    "correlation",
    "csd",
    "csd_matrix",
    "delay",
    "estimate",
    "find_omega",
    "open_dataset",
    "open_result",
    "plan",
    "psd",
    "save",
    "spod",
    "transfer_function",
]
