"""Reading a book into arrays. Nothing here prices it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pipelines.book.catalogue import BARRIER, CONTRACTS, DOUBLE_BARRIER, VANILLA, Contract
from pipelines.book.columns import BELIEVABLE, COLUMNS, EXOTIC_NUMBERS, MARKET
from pipelines.book.lists import Lists, padded_length, parse_dividends, parse_rungs
from pipelines.errors import InputError
from pipelines.files import ReadOptions, Table, parse_frame, read_table
from pipelines.files.cells import cell_text
from pipelines.files.sources import PathLike
from trees import Dividends

_log = logging.getLogger("smiletree")

_FLAGS = {
    "is_call": ("type", ("call",)),
    "is_american": ("exercise", ("american",)),
    "outer_is_call": ("outer_type", ("call",)),
    "is_up": ("barrier_type", ("up-out", "up-in")),
    "is_in": ("barrier_type", ("down-in", "up-in", "double-in")),
}


@dataclass(frozen=True)
class Book:
    """A book as read, with one entry for each row in every array. `check_book` judges the rows.

    Attributes:
        frame: the table to hand back, with results beside it.
        numbers: the numeric columns that the book has, with NaN for a blank.
        flags: `is_call`, `is_american`, `outer_is_call`, `is_up` and `is_in`.
        lists: `dividends` and `rungs`, if the book has them.
        kinds: each row's place in `CONTRACTS`.
    """

    frame: pd.DataFrame
    table: Table
    numbers: dict[str, np.ndarray]
    flags: dict[str, np.ndarray]
    lists: dict[str, Lists]
    kinds: np.ndarray

    def __len__(self) -> int:
        return len(self.kinds)

    def holds(self, contract: Contract) -> np.ndarray:
        """Which rows are of this contract."""
        return self.kinds == CONTRACTS.index(contract)

    def contracts(self) -> list[Contract]:
        """The contracts that occur."""
        return [CONTRACTS[kind] for kind in np.flatnonzero(np.bincount(self.kinds))]

    def number(self, name: str) -> np.ndarray:
        """A numeric column, all NaN if the book lacks it."""
        return self.numbers.get(name, np.broadcast_to(np.nan, len(self)))

    def list_sizes(self, name: str) -> np.ndarray:
        """The length to which each row's `dividends` or `rungs` are padded; 0 if it has none."""
        if name not in self.lists:
            return np.zeros(len(self), np.int16)
        return padded_length(self.lists[name].lengths)

    def terms(self, contract: Contract, rows: np.ndarray, dtype: np.dtype) -> dict[str, Any]:
        """What the contract's pricers read, for rows of it, with defaults in the blanks."""
        terms: dict[str, Any] = {name: flag[rows] for name, flag in self.flags.items()}
        wanted = (*MARKET, *contract.needs, *contract.defaults)
        for name in (name for name in wanted if name in (*MARKET, "strike", *EXOTIC_NUMBERS)):
            values = self.number(name)[rows].astype(dtype, copy=False)
            if name in contract.defaults:
                blank = terms["spot"] if name == "running_extreme" else contract.defaults[name]
                values = np.where(np.isnan(values), blank, values).astype(dtype)
            terms[name] = values
        if "rungs" in contract.needs:
            terms["rungs"] = self._padded("rungs", rows, (np.nan,))[..., 0].astype(dtype)
        return terms

    def dividends(self, rows: np.ndarray, dtype: np.dtype) -> Dividends | None:
        """The rows' discrete dividends, with the row axis first, if any has some."""
        if "dividends" not in self.lists or not self.lists["dividends"].lengths[rows].any():
            return None
        padded = self._padded("dividends", rows, (0.0, 0.0, 0.0)).astype(dtype)
        return Dividends(*np.moveaxis(padded, -1, 0))

    def _padded(self, name: str, rows: np.ndarray, filler: tuple[float, ...]) -> np.ndarray:
        lists = self.lists[name]
        return lists.padded(rows, int(padded_length(lists.lengths[rows].max())), filler)


def read_book(
    source: pd.DataFrame | PathLike,
    options: ReadOptions | None = None,
    *,
    market_optional: bool = False,
) -> Book:
    """Read a DataFrame or a file. A bad cell spoils only its row.

    `market_optional` is for a model that brings its own spot, rate and volatility.

    Raises:
        InputError: a column is missing, or the file cannot be read without guessing.
    """
    options = options or ReadOptions()
    optional = ("spot", "rate", "vol") if market_optional else ()
    columns = [replace(c, required=False) if c.name in optional else c for c in COLUMNS]
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        table = read_table(source, columns, options)
        frame = _with_unreadable_cells(table)
    else:
        table = parse_frame(source, columns, options, source="the book")
        frame = source
    parsed = table.frame
    names = [name for name in (*MARKET, "strike", *EXOTIC_NUMBERS) if name in table.found]
    numbers = {name: parsed[name].to_numpy() for name in names}
    numbers.setdefault("dividend_yield", np.broadcast_to(0.0, len(parsed)))
    for name in (name for name in BELIEVABLE if name in table.found and name not in options.units):
        _question_percent(table, name, numbers[name], from_file=frame is not source)

    kinds = np.zeros(len(parsed), np.int8)
    if "payoff" in table.found:
        which, payoffs = pd.factorize(parsed["payoff"])
        places = {contract.name: place for place, contract in enumerate(CONTRACTS)}
        kinds = np.array([places.get(payoff, 0) for payoff in payoffs], np.int8)[which]
    plain = kinds == CONTRACTS.index(VANILLA)
    for contract, ways in ((BARRIER, ("down", "up")), (DOUBLE_BARRIER, ("double",))):
        types = [f"{way}-{effect}" for way in ways for effect in ("in", "out")]
        kinds[plain & is_one_of(table, "barrier_type", types)] = CONTRACTS.index(contract)

    flags = {flag: is_one_of(table, *meaning) for flag, meaning in _FLAGS.items()}
    parsers = {"dividends": parse_dividends, "rungs": parse_rungs}
    lists = {name: parse(parsed[name]) for name, parse in parsers.items() if name in table.found}
    return Book(frame, table, numbers, flags, lists, kinds)


def is_one_of(table: Table, name: str, words: Sequence[str]) -> np.ndarray:
    """Where a column of words, blank if the table lacks it, holds one of these."""
    if name not in table.found:
        return np.full(len(table.frame), "" in words)
    return np.logical_or.reduce([(table.frame[name] == word).to_numpy(bool) for word in words])


def _question_percent(table: Table, name: str, values: np.ndarray, from_file: bool) -> None:
    """Refuse a column that seems to be in percent. Price a few large values, with a warning."""
    large = np.flatnonzero(np.abs(values) > BELIEVABLE[name])
    if not len(large) or table.units[name] in ("percent", "bp"):
        return
    place = table.where(large[0]) if from_file else f"the book, row {large[0]}"
    value = f"{place}: {name} {values[large[0]]:g}"
    share = len(large) / np.count_nonzero(np.nan_to_num(values))
    if (share > 0.5 and (from_file or len(large) > 1)) or (share > 0.1 and len(large) >= 5):
        say = (
            f"--unit {name}={{}}"
            if from_file
            else f"options=ReadOptions(units={{{{{name!r}: {{!r}}}}}})"
        )
        raise InputError(
            f"{value} could be in percent or a decimal; give {say.format('percent')} or "
            f"{say.format('decimal')}"
        )
    others = f", as are {len(large) - 1} more" if len(large) > 1 else ""
    _log.warning("%s is priced as a decimal, %g%%%s", value, 100 * values[large[0]], others)


def _with_unreadable_cells(table: Table) -> pd.DataFrame:
    """The parsed frame, with what the file held wherever that could not be parsed."""
    bad = np.flatnonzero(table.problems != "")
    if not len(bad):
        return table.frame
    frame = table.frame.copy(deep=False)
    for name in table.found:
        parsed = frame[name].iloc[bad]
        empty = bad[(parsed.isna() | (parsed == "")).to_numpy()]
        texts = np.array([cell_text(cell) for cell in table.raw[name].iloc[empty]], object)
        if (texts != "").any():
            column = (
                frame[name].astype(str).where(frame[name].notna(), "").to_numpy(object, copy=True)
            )
            column[empty] = texts
            frame[name] = pd.array(column, dtype=str)
    return frame
