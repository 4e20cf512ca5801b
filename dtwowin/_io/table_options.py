"""The choices that a text table can leave open."""

from __future__ import annotations

import io
from dataclasses import dataclass

DELIMITER_NAMES = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class TableOptions:
    """How to read a text table. Whatever is left at its default is detected.

    Attributes
    ----------
    encoding : str, optional
        A Python codec name.
    delimiter : str, optional
        One character, ``"tab"``, or ``"space"`` for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then group thousands.
    header_rows : int, optional
        The number of lines above the first row of data, blank ones included.
    time_column : str, optional
        The name of the column that holds time, or ``"none"``.
    date_format : str, optional
        ``"dayfirst"``, ``"monthfirst"`` or ``strptime`` codes.
    missing : tuple of str
        Markers of missing values, beyond the usual ones.
    fill_gaps : bool
        Put missing values where the time column skips rows.

    Examples
    --------
    >>> TableOptions(delimiter="tab", missing=("-9999",)).delimiter
    '\\t'
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_rows: int | None = None
    time_column: str | None = None
    date_format: str | None = None
    missing: tuple[str, ...] = ()
    fill_gaps: bool = False

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except LookupError:
                raise ValueError(f"unknown encoding {self.encoding!r}; use a name such as cp1252") from None
        if self.delimiter is not None:
            delimiter = {**DELIMITER_NAMES, "\\t": "\t"}.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n.':
                raise ValueError(f"the delimiter must be one sign, 'tab' or 'space', not {self.delimiter!r}")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.header_rows is not None and self.header_rows < 0:
            raise ValueError(f"the number of header rows must be 0 or more, not {self.header_rows}")
        if self.date_format not in (None, "dayfirst", "monthfirst") and not self.has_date_codes:
            raise ValueError(
                "the date format must be 'dayfirst', 'monthfirst' or codes such as '%d.%m.%Y %H:%M', "
                f"not {self.date_format!r}"
            )
        if isinstance(self.missing, str):
            raise TypeError(f"missing must be a tuple of markers, such as ({self.missing!r},)")

    @property
    def has_date_codes(self) -> bool:
        """Whether `date_format` spells out the whole format."""
        return "%" in (self.date_format or "")
