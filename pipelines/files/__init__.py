"""Tables as users have them: one reader for quotes, books and curves, and one writer."""

from pipelines.files.columns import Column
from pipelines.files.options import ReadOptions
from pipelines.files.sources import find_files
from pipelines.files.table import Table, parse_frame, read_table
from pipelines.files.writing import check_destination, replacing, write_table

__all__ = [
    "Column",
    "ReadOptions",
    "Table",
    "check_destination",
    "find_files",
    "parse_frame",
    "read_table",
    "replacing",
    "write_table",
]
