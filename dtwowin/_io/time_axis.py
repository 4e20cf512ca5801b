"""Find the time dimension of an array, and its step, direction and units."""

import datetime
import math
import numbers
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dtwowin._io.time_spacing import JITTER, Spacing, SpacingCheck, check_spacing, measure_spacing
from dtwowin._io.time_values import END_LENGTH, TimeReader, Times, as_times
from dtwowin._io.units import seconds_in

_TIME_NAMES = {"t", "time", "times", "timestamp", "timestamps", "date", "dates", "datetime"}
_COMPARED_AT_ONCE = 2**18


class TimeAxis(NamedTuple):
    """An evenly spaced time axis.

    ``step`` is positive, in ``units``. ``checks`` verify the parts of a lazy coordinate that have not been
    read, and raise ValueError. ``assumes_hertz`` lets a duration be read against an ``fs`` of unknown units.
    """

    step: float
    units: str | None
    descending: bool
    checks: tuple[Callable[[], None], ...]
    assumes_hertz: bool = False


def find_time_dim(array: xr.DataArray) -> Hashable:
    """The one dimension that is evidently time."""
    if array.ndim == 1:
        return array.dims[0]
    evidence = {dim: _dimension_evidence(array, dim) for dim in array.dims}
    best = [dim for dim, strength in evidence.items() if strength and strength == max(evidence.values())]
    if len(best) != 1:
        raise ValueError(f"cannot tell which of the dimensions {list(array.dims)} is time; pass dim=")
    return best[0]


def _dimension_evidence(array: xr.DataArray, dim: Hashable) -> int:
    if str(dim).lower() in _TIME_NAMES:
        return 3
    if dim in array.coords and _evidence(array.coords[dim]):
        return min(_evidence(array.coords[dim]) + 1, 3)
    return int(any(_evidence(coordinate) for coordinate in _coordinates_along(array, dim)))


def _coordinates_along(array: xr.DataArray, dim: Hashable) -> list[xr.DataArray]:
    return [array.coords[name] for name, values in array.coords.variables.items() if values.dims == (dim,)]


def _evidence(coordinate: xr.DataArray) -> int:
    """2 for a coordinate that is called time, 1 for one that holds dates or durations, else 0."""
    attrs = coordinate.attrs
    if str(coordinate.name).lower() in _TIME_NAMES:
        return 2
    if str(attrs.get("axis")).upper() == "T" or str(attrs.get("standard_name")) == "time":
        return 2
    if (
        coordinate.dtype.kind in "mM"
        or " since " in f"{attrs.get('units')}{coordinate.encoding.get('units')}"
    ):
        return 1
    if coordinate.dtype.kind == "O" and coordinate.size and coordinate.chunks is None:
        first = coordinate.variable[:1].values[0]
        return int(hasattr(first, "calendar") or isinstance(first, datetime.date | pd.Period))
    return 0


def _time_coordinate(array: xr.DataArray, dim: Hashable, fs: float | None) -> xr.DataArray | None:
    """The dimension's own coordinate, unless that only counts or labels rows and another holds the times."""
    if dim not in array.dims:
        raise ValueError(f"dim={dim!r} is not among the dimensions {list(array.dims)}")
    along = _coordinates_along(array, dim)
    own = next((coordinate for coordinate in along if coordinate.name == dim), None)
    if own is not None and (_evidence(own) or own.dtype.kind == "f" or "units" in own.attrs):
        return own
    strongest = max(map(_evidence, along), default=0)
    best = [coordinate for coordinate in along if strongest and _evidence(coordinate) == strongest]
    if len(best) > 1 and fs is None:
        names = [coordinate.name for coordinate in best]
        raise ValueError(
            f"the coordinates {names} could each be the time along "
            f"{dim!r}; keep one with `x.drop_vars({names[1:]})`, or pass fs="
        )
    return best[0] if best else own


def _stated_units(coordinate: xr.DataArray) -> tuple[str | None, str]:
    """A numeric coordinate's unit, and the date it counts from, if any."""
    units = coordinate.attrs.get("units")
    if isinstance(units, bytes):
        units = units.decode(errors="replace")
    unit, _, origin = units.partition(" since ") if isinstance(units, str) else ("", "", "")
    return unit.strip() or None, origin.strip()


def _units(reader: TimeReader, times: Times) -> str | None:
    return "s" if times.kind in ("dates", "durations") else _stated_units(reader.coordinate)[0]


def read_time_axis(array: xr.DataArray, dim: Hashable, fs: float | None) -> TimeAxis:
    """Describe the time axis along ``dim``. With ``fs``, the coordinate gives only direction and units."""
    if fs is not None:
        if isinstance(fs, bool | np.timedelta64) or not isinstance(fs, numbers.Real):
            raise TypeError(f"fs must be a number of samples per unit of time, got {fs!r}")
        if not (0 < fs < math.inf and 1 / float(fs) < math.inf):
            raise ValueError(f"fs must be positive and finite, got {fs}")
    coordinate = _time_coordinate(array, dim, fs)
    if fs is not None:
        return _axis_with_rate(coordinate, float(fs))
    if coordinate is None:
        return TimeAxis(1.0, None, False, ())
    if coordinate.size < 2:
        raise ValueError(f"{dim!r} has {coordinate.size} sample(s), too few for a time step; check dim=")
    reader = TimeReader(coordinate)
    head = as_times(reader.head)
    if head.kind == "labels":
        raise ValueError(
            f"{coordinate.name!r} holds labels such as {str(reader.head[0])!r}, not numbers or ISO dates; "
            f"pass fs=, or count samples with `x.drop_vars({coordinate.name!r})`"
        )
    units = _units(reader, head)
    spacing = measure_spacing(reader, units)
    checks: tuple[Callable[[], None], ...] = ()
    if not reader.is_range and reader.size > END_LENGTH:
        checks = tuple(SpacingCheck(spacing, stretch) for stretch in reader.stretches())
    check_spacing(spacing, reader.head, 0)
    # Ends that give no step at all mean a fault somewhere, and nothing can be planned until it is found.
    if reader.in_memory or not spacing.span * spacing.usual > 0:
        if not reader.in_memory:
            check_spacing(spacing, reader.tail, reader.size - len(reader.tail))
        for check in checks:
            check()
        checks = ()
    if not spacing.span * spacing.usual > 0:
        raise ValueError(f"{coordinate.name!r} does not advance from {reader.head[0]}; pass fs=")
    return TimeAxis(spacing.step, units, spacing.span < 0, checks)


def _axis_with_rate(coordinate: xr.DataArray | None, fs: float) -> TimeAxis:
    bare = TimeAxis(1 / fs, None, False, (), assumes_hertz=True)
    if coordinate is None or coordinate.size < 2:
        return bare
    reader = TimeReader(coordinate)
    head = as_times(reader.head)
    if head.kind == "labels":
        return bare
    units = _units(reader, head)
    spacing = measure_spacing(reader, units)
    # The usual step sees past gaps and restarts; the mean one past jitter and coarse time stamps.
    steps = [spacing.usual, spacing.span / (reader.size - 1)]
    agreeing = [step for step in steps if abs(abs(step) * fs - 1) <= 0.01]
    if agreeing:
        return TimeAxis(1 / fs, units, agreeing[0] < 0, (), assumes_hertz=units is None)
    dated = head.kind != "numbers" or bool(_stated_units(coordinate)[1])
    return TimeAxis(1 / fs, None, _mostly_falls(reader, spacing), (), assumes_hertz=not dated)


def _mostly_falls(reader: TimeReader, spacing: Spacing) -> bool:
    votes = 0.0
    for times in map(as_times, (reader.head, reader.tail)):
        if times.kind != "labels":
            votes += np.sign(np.diff(times.ticks[~times.missing])).sum(dtype=float)
    return bool((votes or spacing.span) < 0)


def require_same_times(x: xr.DataArray, y: xr.DataArray, dim: Hashable, fs: float | None) -> None:
    """Raise ValueError unless x and y are sampled at the same times.

    Lazy coordinates are compared at their ends; the ``checks`` of both axes cover what lies between.
    """
    x_coordinate, y_coordinate = _time_coordinate(x, dim, fs), _time_coordinate(y, dim, fs)
    if x.sizes[dim] != y.sizes[dim]:
        raise ValueError(
            f"x has {x.sizes[dim]} samples along {dim!r} and y has {y.sizes[dim]}; select the same times "
            "from both, as `x, y = xr.align(x, y, join='inner')` does"
        )
    if x_coordinate is None or y_coordinate is None or x.sizes[dim] < 2:
        return
    if difference := _difference(TimeReader(x_coordinate), TimeReader(y_coordinate)):
        names = [coordinate.name for coordinate in _coordinates_along(y, dim)]
        raise ValueError(
            f"x and y {difference}; put them on the same times (`y.interp_like(x)`) or, to pair the samples "
            f"by position, use `y.drop_vars({names})`"
        )


def _difference(x: TimeReader, y: TimeReader) -> str | None:
    x_head, y_head = as_times(x.head), as_times(y.head)
    if x_head.kind != y_head.kind:
        return f"have different time units ({x_head.kind} and {y_head.kind})"
    if x_head.kind == "labels":
        same = np.array_equal(x.head, y.head) and np.array_equal(x.tail, y.tail)
        return None if same else "have different time labels"
    calendars = [
        head.calendar or str(reader.coordinate.attrs.get("calendar", "standard"))
        for reader, head in ((x, x_head), (y, y_head))
    ]
    if calendars[0] != calendars[1] and not all(re.search("standard|gregorian", name) for name in calendars):
        return f"have different calendars ({calendars[0]} and {calendars[1]})"
    if x_head.kind == "numbers" and not _same_units(x.coordinate, y.coordinate):
        return (
            f"have different time units ({x.coordinate.attrs['units']!r} and {y.coordinate.attrs['units']!r})"
        )

    a, b = measure_spacing(x, _units(x, x_head)), measure_spacing(y, _units(y, y_head))
    if a.usual * b.usual < 0:
        return "run in opposite directions of time"
    step = float(np.nan_to_num(abs(a.usual)))
    slack = sum(2 * s.float_error + (s.rounding / 2 if s.rounded else 0.0) for s in (a, b))
    tolerance = JITTER * step + min(slack, max(0.45 * step, a.float_error / 2, b.float_error / 2))
    if abs(a.usual - b.usual) > JITTER * step + a.usual_error + b.usual_error and a.span != b.span:
        return f"have different rates (steps of {abs(a.usual):.9g} and {abs(b.usual):.9g})"
    for start, x_values, y_values in _paired_pieces(x, y):
        apart = _distance(as_times(x_values), as_times(y_values)) > tolerance
        if apart.any():
            at = int(np.argmax(apart))
            return f"have offset times, first at index {start + at} ({x_values[at]!s} and {y_values[at]!s})"
    return None


def _same_units(x: xr.DataArray, y: xr.DataArray) -> bool:
    (x_unit, x_origin), (y_unit, y_origin) = _stated_units(x), _stated_units(y)
    if x_unit is None or y_unit is None:
        return True
    origins = pd.to_datetime([x_origin, y_origin], format="ISO8601", utc=True, errors="coerce")
    same_origin = x_origin == y_origin or origins[0] == origins[1]
    return same_origin and (seconds_in(x_unit) or x_unit) == (seconds_in(y_unit) or y_unit)


def _paired_pieces(x: TimeReader, y: TimeReader) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    yield 0, x.head, y.head
    if x.in_memory and y.in_memory and not (x.is_range and y.is_range):
        for start in range(END_LENGTH, x.size, _COMPARED_AT_ONCE):
            stop = start + _COMPARED_AT_ONCE
            x_values, y_values = x.read(start, stop), y.read(start, stop)
            if not np.array_equal(x_values, y_values):
                yield start, x_values, y_values
    yield x.size - len(x.tail), x.tail, y.tail


def _distance(x: Times, y: Times) -> np.ndarray:
    """How far apart paired times are; 0 where either is missing."""
    if x.ticks.dtype.kind == "f" or y.ticks.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            distance = np.subtract(x.ticks, y.ticks, dtype=np.float64)
    else:
        x_whole, x_part = np.divmod(x.ticks, x.ticks_per_unit)
        y_whole, y_part = np.divmod(y.ticks, y.ticks_per_unit)
        distance = (x_whole - y_whole) + (x_part / x.ticks_per_unit - y_part / y.ticks_per_unit)
    return np.where(x.missing | y.missing, 0.0, np.abs(distance))


def to_axis_units(value: Any, axis: TimeAxis, name: str) -> float:
    """Express the argument ``name``, a number or a duration, in the axis' units.

    >>> to_axis_units("6h", TimeAxis(0.125, "days", False, ()), "max_lag")
    0.25
    """
    amount, seconds = _read_amount(value, axis.units, name)
    if not math.isfinite(amount):
        raise ValueError(f"{name} must be finite, got {value!r}")
    if seconds is None:
        return amount
    unit = 1.0 if axis.units is None and axis.assumes_hertz else seconds_in(axis.units)
    if unit is None:
        reason = (
            f"the time axis is in {axis.units!r}"
            if axis.units
            else "the time axis has no known unit (it counts samples, lacks a units attribute, or fs differs "
            "from its dates)"
        )
        raise ValueError(
            f"{name}={value!r} is a duration, but {reason}; give a plain number, in which one sample is "
            f"{axis.step:.6g}"
        )
    return amount if seconds == unit else amount * seconds / unit


def _read_amount(value: Any, axis_units: str | None, name: str) -> tuple[float, float | None]:
    """An amount, and the seconds in its unit; None for the axis' own unit."""
    expected = f"{name} must be a number, a timedelta or a duration such as '6h' or '-250ms', got {value!r}"
    if isinstance(value, np.ndarray | xr.DataArray) and value.ndim == 0:
        value = np.asarray(value)[()]
    if isinstance(value, pd.Timedelta):
        value = value.to_timedelta64()
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            raise ValueError(f"{name}={value!r} has no fixed length; give it in days or a shorter unit")
        return float(value / np.timedelta64(1, "s")), 1.0
    if isinstance(value, datetime.timedelta):
        return value.total_seconds(), 1.0
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value), None
    if not isinstance(value, str):
        raise TypeError(expected)
    term = r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\s*"
    text = value.strip()
    sign = -1.0 if text.startswith("-") else 1.0
    text = text[1:] if text.startswith(("+", "-")) else text
    terms = re.findall(term, text)
    if not terms or re.sub(term, "", text):
        raise ValueError(expected)
    if len(terms) == 1 and terms[0][1] in ("", axis_units):
        return sign * float(terms[0][0]), None
    lengths = [60.0 if unit == "m" else seconds_in(unit) or 0.0 for _, unit in terms]
    if not all(lengths):
        raise ValueError(expected)
    finest = min(lengths)
    return sign * sum(
        float(t[0]) * (length / finest) for t, length in zip(terms, lengths, strict=True)
    ), finest
