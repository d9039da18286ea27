"""Reading a rates table that may come in one of several layouts, from a file or a DataFrame."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pipelines.errors import InputError
from pipelines.files import Column, ReadOptions, Table, parse_frame, read_table
from pipelines.files.columns import candidates
from pipelines.files.sheets import read_sheets
from pipelines.files.table import header_score
from pipelines.files.tenors import tenor_years

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

DATE = Column("date", "date", aliases=["as of", "as of date", "valuation date", "quote date"])


def find_layout(
    source: Source, layouts: Mapping[str, Sequence[Column]], options: ReadOptions
) -> str | None:
    """The first layout that the source has all the required columns of, and two columns in all."""
    if isinstance(source, pd.DataFrame):
        headers = [[str(name) for name in source.columns]]
    else:
        known = {column.name: column for columns in layouts.values() for column in columns}
        score = header_score(list(known.values()), options)
        headers = [sheet.names for sheet in read_sheets(source, score, options)]
    for layout, columns in layouts.items():
        for names in headers:
            found = candidates(names, columns, options.columns)
            if len(found) > 1 and all(c.name in found for c in columns if c.required):
                return layout
    return None


def load(source: Source, columns: Sequence[Column], options: ReadOptions, name: str) -> Table:
    """Parse the source. Times may also be written as tenors, such as 3M or 10Y."""
    if isinstance(source, pd.DataFrame):
        if source.empty:
            raise InputError(f"{name} has no rows")
        table = parse_frame(source, columns, options, source=name)
    else:
        table = read_table(source, columns, options)
    for column in ("years", "expiry", "tenor"):
        if column in table.found:
            reread(table, column, tenor_years)
    return table


def reread(table: Table, column: str, meaning: Callable[[str], float | None]) -> np.ndarray:
    """Give unreadable cells the value that `meaning` finds in them. Returns the rows mended."""
    mended = np.zeros(len(table.frame), bool)
    values = table.frame[column].to_numpy(float, copy=True)
    suspects = np.flatnonzero(np.isnan(values) & (table.problems != ""))
    for row, cell in zip(
        suspects, table.raw[column].iloc[suspects] if len(suspects) else (), strict=True
    ):
        if (value := meaning(str(cell).strip())) is not None:
            values[row], mended[row] = value, True
            others = [p for p in table.problems[row].split("; ") if not p.startswith(f"{column} ")]
            table.problems[row] = "; ".join(others)
    table.frame[column] = values
    return mended


def numbers(table: Table, column: str, default: float | np.ndarray = np.nan) -> np.ndarray:
    """A column's values, with `default` where a cell is blank or the column is absent."""
    values = table.frame[column].to_numpy(float) if column in table.found else np.nan
    return np.where(np.isnan(values), default, values) + np.zeros(len(table.frame))


def words(table: Table, column: str) -> np.ndarray:
    """A column's text, which is empty where a cell is blank or the column is absent."""
    if column not in table.found:
        return np.full(len(table.frame), "", object)
    return table.frame[column].to_numpy(object)


def dates(table: Table) -> np.ndarray:
    """Each row's date, or NaT."""
    if "date" not in table.found:
        return np.full(len(table.frame), "NaT", "datetime64[ns]")
    return table.frame["date"].to_numpy("datetime64[ns]")


def complain(problems: np.ndarray, failed: np.ndarray, message: str | Callable[[int], str]) -> None:
    """Record a problem for each failed row that has none yet."""
    for row in np.flatnonzero(failed & (problems == "")):
        problems[row] = message if isinstance(message, str) else message(int(row))


def echo(table: Table) -> pd.DataFrame:
    """The table to hand back: parsed, except for columns in which that would lose a cell."""
    frame = table.frame.copy()
    for name in table.found:
        lost = np.flatnonzero(frame[name].isna() | (frame[name].astype(object) == ""))
        if len(lost) and table.raw[name].iloc[lost].dropna().astype(str).str.strip().ne("").any():
            frame[name] = table.raw[name].array
    return frame


def with_results(frame: pd.DataFrame, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The frame and then the results. A column whose name a result takes becomes `input_NAME`."""
    names = {}
    for name in set(results) & set(frame.columns):
        names[name] = f"input_{name}"
        while names[name] in frame.columns:
            names[name] = f"input_{names[name]}"
    return frame.rename(columns=names).assign(**results)
