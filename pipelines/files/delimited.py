"""Splitting delimited text into cells, each row with its line number."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pipelines.files.cells import Cells, Problems, arrow_stream, plain

# A comma comes late because it is also a decimal mark. Spaces come last because text has them.
_DELIMITERS = "\t;|, "
_MOST_LINES_IN_A_CELL = 50


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str], bool]]:
    """`(index of its first line, cells, quotes balance)` of each row.

    A quote that is never closed spoils its own line only.
    """
    index = 0
    while index < len(lines):
        line, used, closed = lines[index], 1, True
        if '"' not in line:
            cells = line.split(delimiter if delimiter != " " else None)
        else:
            ahead = (lines[i] + "\n" for i in range(index, len(lines))[:_MOST_LINES_IN_A_CELL])
            reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error:
                closed = line.count('"') % 2 == 0 and len(line) < csv.field_size_limit()
                cells = line.replace('"', "").split(delimiter)
                if closed:
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        yield index, cells, closed
        index += used


def choose_delimiter(lines: Sequence[str], score: Callable[[Sequence[str]], int]) -> str:
    """The delimiter that shows the most known names or, failing that, the most even rows."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [cells for _, cells, _ in split_rows(lines, delimiter) if len(cells) > 1]
        widths = Counter(map(len, rows))
        usual = max(widths, key=lambda width: widths[width], default=0)
        if delimiter == " ":  # or a title in words would pass for a header
            rows = [cells for cells in rows if len(cells) == usual]
        known = max(map(score, rows), default=0)
        return known if known > 1 else 0, widths[usual] * (delimiter != " ")

    present = [d for d in _DELIMITERS if any(d in line for line in lines)]
    merits = {delimiter: merit(delimiter) for delimiter in present if delimiter != " "}
    if " " in present and not any(
        known or even > len(lines) / 2 for known, even in merits.values()
    ):
        merits[" "] = merit(" ")
    return max(merits, key=lambda delimiter: merits[delimiter], default=",")


def split_body(
    data: bytes, delimiter: str, skip: int, width: int
) -> tuple[list[Cells], np.ndarray, Problems]:
    """The columns below the first `skip` lines, their line numbers, and the misshapen rows."""
    start = 0
    for _ in range(skip):
        start = data.find(b"\n", start) + 1 or len(data)
    if (columns := _split_regular(data, start, delimiter, width)) is not None:
        return columns, skip + 1 + np.arange(len(columns[0])), {}

    lines = data[start:].decode().split("\n")
    rows: list[list[str]] = []
    numbers, problems, usual = [], {}, 0
    for index, cells, closed in split_rows(lines, delimiter):
        if len(cells) > width and _ends_in_prose(cells, width):
            cells[width - 1 :] = [delimiter.join(cells[width - 1 :])]
        if not closed:
            problems[len(rows)] = "a quotation mark is never closed"
        elif any(cell.strip() for cell in cells[width:]):
            problems[len(rows)] = f"the row has {len(cells)} cells but the header has {width}"
        elif index == len(lines) - 1 and 1 < len(cells) < usual:
            problems[len(rows)] = "the file ends in the middle of this row"
        usual = min(len(cells), width)
        rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
        numbers.append(skip + 1 + index)
    columns = [pa.array([row[i] for row in rows], pa.string()) for i in range(width)]
    return columns, np.array(numbers, np.int64), problems


def _ends_in_prose(cells: list[str], width: int) -> bool:
    """Whether the surplus cells are a last column's words, typed with an unquoted comma."""
    spaced = [cell.startswith(" ") for cell in cells]
    return (
        all(spaced[width:]) and not any(spaced[:width]) and any(map(str.isalpha, cells[width - 1]))
    )


def _split_regular(data: bytes, start: int, delimiter: str, width: int) -> list[Cells] | None:
    """Arrow's parser, many times faster, where every line is one row of the right width."""
    if delimiter == " " or (b'"' in data and f'{delimiter} "'.encode() in data):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            arrow_stream(data, start),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != data.count(b"\n", start) + (not data.endswith(b"\n")):
        return None
    return [plain(column) for column in table.columns]
