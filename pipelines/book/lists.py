"""Cells that hold a list: a row's dividends, or a ladder's rungs."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pipelines.files.cells import BLANKS, shown

MOST_ITEMS = 256

_Items = list[tuple[float, ...]]


@dataclass(frozen=True)
class Lists:
    """A column of lists. Rows share the few distinct ones.

    Attributes:
        items: each distinct list.
        faults: what is wrong with each distinct cell, or `""`.
        which: each row's place among them.
    """

    items: list[_Items]
    faults: list[str]
    which: np.ndarray

    @cached_property
    def lengths(self) -> np.ndarray:
        """The number of items in each row."""
        return np.array([len(items) for items in self.items], np.int16)[self.which]

    def padded(self, rows: np.ndarray, length: int, filler: tuple[float, ...]) -> np.ndarray:
        """The lists of some rows, indexed `[row, item, field]`."""
        used, position = np.unique(self.which[rows], return_inverse=True)
        lists = (self.items[index] for index in used)
        return np.array([items + [filler] * (length - len(items)) for items in lists])[position]


def padded_length(lengths: np.ndarray) -> np.ndarray:
    """0, or the next of 4, 16, 64 and 256, so that few shapes are compiled."""
    sizes = np.array([0, 4, 16, 64, MOST_ITEMS], np.int16)
    return sizes[np.searchsorted(sizes, lengths)]


def parse_dividends(cells: pd.Series) -> Lists:
    """`(years, cash, fraction)` from cells such as `0.25:1.5 0.75:2%`."""

    def dividend(text: str) -> tuple[float, ...]:
        when, amount = text.split(":")
        share = amount.endswith("%")
        time, size = _number(when), _number(amount.removesuffix("%"))
        if size < 0 or (share and size >= 100):
            raise ValueError
        return (time, 0.0, size / 100) if share else (time, size, 0.0)

    return _parse(cells, dividend, "years:amount pairs such as 0.25:1.5 0.75:2%")


def parse_rungs(cells: pd.Series) -> Lists:
    """Prices from cells such as `110 120 130`."""
    return _parse(cells, lambda text: (_number(text),), "prices such as 110 120.5 130")


def _number(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError
    return number


def _parse(cells: pd.Series, item: Callable[[str], tuple[float, ...]], form: str) -> Lists:
    which, texts = pd.factorize(cells)
    lists, faults = [], []
    for text in texts:
        # A comma with no space after it could be a decimal mark, so it separates nothing.
        words = re.split(r"[;|\s]+|,\s+", re.sub(r"\s*:\s*", ":", text.strip("[]() ")))
        items, fault = [], ""
        if len(words) > MOST_ITEMS:
            fault = f"{cells.name} has more than {MOST_ITEMS} items"
        elif text.lower() not in (*BLANKS, "0"):
            try:
                items = sorted(item(word) for word in words if word)
            except ValueError:
                fault = f"{cells.name} {shown(text)} is not a list of {form}"
        lists.append(items)
        faults.append(fault)
    return Lists(lists, faults, which)
