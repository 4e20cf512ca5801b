"""The arguments that say which files to read and how, shared by every command that reads data."""

from __future__ import annotations

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from dtwowin._io.table_options import TableOptions

# Each key is a field of TableOptions and, with hyphens, a flag.
TABLE_FLAGS: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "text encoding, such as cp1252 or shift_jis"},
    "delimiter": {"metavar": "CHAR", "help": "what separates columns: one character, 'tab' or 'space'"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: '.' or ','"},
    "header_rows": {"type": int, "metavar": "N", "help": "number of lines above the first row of data"},
    "time_column": {"metavar": "NAME", "help": "the column that holds time, or 'none'"},
    "date_format": {
        "metavar": "FORMAT",
        "help": "'dayfirst', 'monthfirst' or codes like '%%d.%%m.%%Y %%H:%%M'",
    },
    "missing": {"action": "append", "metavar": "TEXT", "help": "a marker of missing values; repeatable"},
    "fill_gaps": {"action": "store_true", "help": "treat rows that the time column skips as missing values"},
}


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the positional inputs and the options for reading them."""
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="Zarr store, netCDF, HDF5, .npy or text table; path or URL"
    )
    group = parser.add_argument_group("input")
    group.add_argument("--group", help="group inside a Zarr, netCDF or HDF5 file")
    group.add_argument("--dim", help="the time dimension, where it is not evident")
    group.add_argument(
        "--fs", type=_rate, metavar="RATE", help="sampling rate; overrides the time coordinate"
    )
    group.add_argument(
        "--absent",
        choices=["missing", "fill"],
        default="missing",
        help="read absent chunks as missing samples (default) or as the fill value",
    )
    group.add_argument(
        "--storage-option",
        action="append",
        metavar="KEY=VALUE",
        help="fsspec option for URLs, as text or JSON; repeatable",
    )
    group = parser.add_argument_group("text tables (detected unless given)")
    for name, settings in TABLE_FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def storage_options(args: argparse.Namespace) -> dict[str, Any] | None:
    """Return the fsspec options given on the command line."""
    options = {}
    for position, item in enumerate(args.storage_option or [], start=1):
        key, equals, text = item.partition("=")
        if not (key and equals):
            # The text may be a secret, so it is not quoted.
            raise ValueError(f"--storage-option number {position} is not of the form KEY=VALUE")
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        is_credential = key in ("key", "secret", "token", "password", "username", "account_key")
        options[key] = text if is_credential and isinstance(value, int | float) else value
    return options or None


def table_options(args: argparse.Namespace) -> TableOptions:
    """Return the options for text tables given on the command line."""
    from dtwowin._io.table_options import TableOptions

    given = {name: getattr(args, name) for name in TABLE_FLAGS}
    return TableOptions(**{**given, "missing": tuple(args.missing or ())})


def open_inputs(args: argparse.Namespace) -> xr.Dataset:
    """Open the inputs lazily and, for a text table, print what was understood."""
    from dtwowin._io.opening import open_input

    dataset = open_input(
        args.inputs,
        group=args.group,
        dim=args.dim,
        absent=args.absent,
        storage_options=storage_options(args),
        table=table_options(args),
    )
    if "understood" in dataset.attrs:
        print(printable(dataset.attrs["understood"]), flush=True)
    return dataset


def printable(text: object) -> str:
    r"""Escape the characters that a terminal would act on rather than show.

    Examples
    --------
    >>> print(printable("\x1b[2Ju\n"))
    \x1b[2Ju\n
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def _rate(text: str) -> float:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 < rate < math.inf:
        raise argparse.ArgumentTypeError(f"the rate must be a positive number, not {text!r}")
    return rate
