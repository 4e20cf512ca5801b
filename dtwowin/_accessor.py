"""The ``.twowin`` accessor: every function, as a method of DataArray and Dataset."""

from collections.abc import Callable, Hashable
from typing import Any

import xarray as xr

from ._api.bias import bias_norm
from ._api.matrices import csd_matrix, spod
from ._api.omega import find_omega
from ._api.planning import plan
from ._api.relations import coherence, delay, transfer_function
from ._api.spectra import correlation, csd, estimate, psd
from ._io.results import save


def _method(function: Callable[..., Any], signals: int = 2) -> Callable[..., Any]:
    """`function` as a method, with its docstring. Its first `signals` arguments may be variables' names."""

    def method(self: "_Accessor", *arguments: Any, **options: Any) -> Any:
        arguments = self._arguments(arguments)
        named = {key: self._signal(options.pop(key)) for key in ("x", "y") if key in options}
        return function(*map(self._signal, arguments[:signals]), *arguments[signals:], **named, **options)

    method.__name__, method.__doc__ = function.__name__, function.__doc__
    return method


class _Accessor:
    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def _arguments(self, given: tuple[Any, ...]) -> tuple[Any, ...]:
        return given

    def _signal(self, value: Any) -> Any:
        return value

    estimate = _method(estimate)
    correlation = _method(correlation)
    csd = _method(csd)
    psd = _method(psd, 1)
    coherence = _method(coherence)
    transfer_function = _method(transfer_function)
    delay = _method(delay)
    csd_matrix = _method(csd_matrix)
    spod = _method(spod, 1)
    find_omega = _method(find_omega)
    bias_norm = _method(bias_norm, 1)
    plan = _method(plan)

    def save(self, path: Any, **options: Any) -> None:
        """Write this result, as `dtwowin.save` does."""
        save(self._data, path, **options)

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw this result with Matplotlib. A lazy one is computed, once for the whole figure.

        Bands span two standard errors on each side. Spectra mark the bins that are negative, or within
        their band of zero, and the figure carries a warning where Omega did not close.

        Parameters
        ----------
        kind : str, optional
            One panel: "correlation", "spectrum", "gain", "phase", "coherence", "delay", "eigenvalues",
            "modes", "windows", "super_window", or "map" for the main quantity as colour over position. By
            default, every panel that suits the result. More than six series are always a map.
        ax : matplotlib.axes.Axes or a list of them, optional
            Where to draw: one for each panel, or a single one for the main panel. By default a new figure.
        **options
            Passed to ``Axes.plot`` (such as ``label`` and ``color``), or for a map to ``Axes.pcolormesh``.

        Returns
        -------
        matplotlib.axes.Axes
            Of the first panel. Its ``figure`` holds the others.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> x = xr.DataArray(np.random.default_rng(0).standard_normal(10_000), dims="time")
        >>> x.twowin.estimate().twowin.plot("spectrum").get_ylabel()
        'power spectral density'
        """
        from ._plot import plot  # matplotlib is optional, and slow to import

        return plot(self._data, kind, ax=ax, **options)


@xr.register_dataarray_accessor("twowin")
class DataArrayAccessor(_Accessor):
    """``array.twowin.csd(other, ...)`` is ``dtwowin.csd(array, other, ...)``, and so for every function."""

    def _arguments(self, given: tuple[Any, ...]) -> tuple[Any, ...]:
        return (self._data, *given)


@xr.register_dataset_accessor("twowin")
class DatasetAccessor(_Accessor):
    """``ds.twowin.csd("u", "p", ...)`` is ``dtwowin.csd(ds.u, ds.p, ...)``, and so for every function."""

    def _signal(self, value: Any) -> Any:
        assert isinstance(self._data, xr.Dataset)
        return (
            variable_of(self._data, value)
            if value is not None and isinstance(value, str | int | tuple)
            else value
        )


def variable_of(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    if name not in dataset.variables:
        raise ValueError(f"there is no variable {name!r}; choose from {list(dataset.data_vars)}")
    return dataset[name]
