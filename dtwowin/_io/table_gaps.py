"""Put missing values where a table's time column skips rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from dtwowin._io.table_file import Rows

LONGEST_GAP = 10**8
_PIECE_VALUES = 2**20


def as_numbers(durations: np.ndarray) -> np.ndarray:
    """Return differences of times as floats: seconds, if they are between dates."""
    return durations / np.timedelta64(1, "s") if durations.dtype.kind == "m" else durations


def show_time(time: np.generic) -> str:
    """Spell a time without trailing zeros."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="ns")).rstrip("0").rstrip(".")
    return f"{float(as_numbers(np.asarray(time))):.15g}"


def fill_gaps(pieces: Iterable[Rows]) -> Iterator[tuple[Rows, int]]:
    """Yield the rows with the skipped ones put in, each piece with how many it gained."""
    previous, step = None, None
    for rows in pieces:
        if rows.time is None:
            yield rows, 0
            continue
        times = rows.time if previous is None else np.concatenate([previous, rows.time])
        lead = len(times) - len(rows.time)
        previous = times[-1:]
        if len(times) == 1:
            yield rows, 0
            continue
        steps = as_numbers(np.diff(times))
        step = _usual_step(steps) if step is None else step
        positions = np.concatenate([[0], np.cumsum(_count_steps(times, steps, step))])
        length = max(1, _PIECE_VALUES // len(rows.values))
        for start in range(lead, int(positions[-1]) + 1, length):
            wanted = np.arange(start, min(start + length, positions[-1] + 1))
            before = np.searchsorted(positions, wanted, side="right") - 1
            after = np.minimum(before + 1, len(positions) - 1)
            share = (wanted - positions[before]) / np.maximum(positions[after] - positions[before], 1)
            offset = (times[after] - times[before]).astype(np.float64) * share
            time = times[before] + (offset if times.dtype.kind == "f" else np.rint(offset).astype("m8[ns]"))
            present = share == 0
            values = np.full((len(rows.values), len(wanted)), np.nan)
            values[:, present] = rows.values[:, before[present] - lead]
            yield Rows(time, values), int(np.sum(~present))


def _usual_step(steps: np.ndarray) -> float:
    # The mean of the single steps undoes the rounding of times that are printed with few digits.
    single = steps[np.argsort(np.abs(steps))[len(steps) // 4]]
    return float(np.mean(steps[np.abs(steps - single) <= 0.5 * abs(single)]))


def _count_steps(times: np.ndarray, steps: np.ndarray, step: float) -> np.ndarray:
    ratios = steps / step if step else np.zeros_like(steps)
    counts = np.rint(ratios)
    bad = (counts < 1) | (np.abs(ratios - counts) > 0.3) | (counts > LONGEST_GAP)
    if bad.any():
        at = int(np.argmax(bad))
        place = f"time goes from {show_time(times[at])} to {show_time(times[at + 1])}"
        if counts[at] > LONGEST_GAP:
            raise ValueError(f"{place}, a gap of over {LONGEST_GAP} rows; analyse the two parts separately")
        raise ValueError(
            f"{place}, which is not a whole number of steps of {step:.6g} onward, so --fill-gaps cannot "
            "place the rows; remove repeated rows, or resample to an even step"
        )
    return counts.astype(np.int64)
