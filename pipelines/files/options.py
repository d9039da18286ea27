"""What a user can say about a file that the file does not say itself."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pipelines.errors import InputError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is left out is worked out from the file, or refused.

    Attributes:
        columns: our name to the file's name, or to a position such as `"#3"`.
        header: the names of the columns, in order, of a file that has no header row.
        units: our name to `percent`, `decimal` or `bp`, for rates and volatilities.
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/02/2024.
        decimal_mark: `.` or `,`, for numbers such as 1.234.
        encoding: a codec's name, such as `cp1251`.
        delimiter: one character, or `tab` or `space`.
        sheet: the sheet of a workbook, or the member of an archive.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    header: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.header, str):
            object.__setattr__(self, "header", tuple(self.header.split(",")))
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.decimal_mark not in (None, ".", ","):
            raise InputError(f"--decimal-mark must be '.' or ',', not {self.decimal_mark!r}")
        for name, unit in self.units.items():
            if unit not in ("percent", "decimal", "bp"):
                raise InputError(f"--unit {name}= must be percent, decimal or bp, not {unit!r}")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
                raise InputError(f"--delimiter must be one character or 'tab', not {delimiter!r}")
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except LookupError:
                raise InputError(f"--encoding {self.encoding!r} is not a text encoding") from None
