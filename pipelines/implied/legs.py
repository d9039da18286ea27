"""Which fitted expiries price each row of a book, and on what market."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipelines.book.results import Results
from pipelines.book.table import Book
from pipelines.errors import InputError
from trees import Status

_REACH = 1.05  # times the last expiry
_SAME_DAY = 0.01 / 365
_FURTHEST_SPOT = 1.5  # times the quotes' spot, or that much below it


class Legs(NamedTuple):
    """A row's price is `share` of its price by fit `later`, and the rest by fit `earlier`."""

    book: Book
    earlier: np.ndarray
    later: np.ndarray
    share: np.ndarray


def find_legs(book: Book, fits: pd.DataFrame, results: Results, *, blend: bool) -> Legs:
    """The book with the fits' market in it. Rows that no fit covers get their status.

    The forward and the discount factor are log-linear between expiries. With `blend`, a row takes
    both neighbours' smiles, in the shares that make total variance linear in time.
    """
    size, years = len(book), book.number("years")
    market = {name: np.full(size, np.nan) for name in ("spot", "rate", "dividend_yield")}
    earlier, later, share = np.zeros(size, int), np.zeros(size, int), np.ones(size)
    names = _underlyings(book, fits)
    known = ", ".join(fits["underlying"].unique()[:8])
    unknown = ~np.isin(names, fits["underlying"].unique())
    results.fail(unknown, Status.INVALID_INPUT, f"no tree has this underlying; there are {known}")
    for name, own in fits.groupby("underlying"):
        expiries = own["years"].to_numpy()
        results.fail(
            (names == name) & (years > _REACH * expiries[-1]),
            Status.UNSUPPORTED,
            f"the last fitted expiry is {expiries[-1]:.4g} years away; add longer quotes",
        )
        rows = np.flatnonzero((names == name) & results.ok)
        held = np.clip(years[rows], expiries[0], expiries[-1])
        market["spot"][rows] = np.interp(held, expiries, own["spot"])
        for column in ("rate", "dividend_yield"):
            market[column][rows] = np.interp(held, expiries, own[column] * expiries) / held
        after = np.searchsorted(expiries, held - _SAME_DAY)
        before = np.maximum(after - 1, 0)
        earlier[rows], later[rows] = own.index[before], own.index[after]
        between = blend & (expiries[after] - held > _SAME_DAY)
        gap = np.where(between, expiries[after] - expiries[before], 1)
        share[rows] = np.where(between, (held - expiries[before]) / gap * expiries[after] / held, 1)

    given = book.number("spot")
    far = (given > _FURTHEST_SPOT * market["spot"]) | (given * _FURTHEST_SPOT < market["spot"])
    detail = "spot is far from the quotes' spot; check the underlying, or leave spot blank"
    results.fail(far, Status.INVALID_INPUT, detail)
    market["spot"] = np.where(np.isnan(given), market["spot"], given)
    numbers = book.numbers | market | {"vol": np.zeros(size)}
    return Legs(replace(book, numbers=numbers), earlier, later, share)


def _underlyings(book: Book, fits: pd.DataFrame) -> np.ndarray:
    fitted = fits["underlying"].unique()
    columns = [name for name in book.frame if str(name).strip().lower() == "underlying"]
    if list(fitted) == [""] or (not columns and len(fitted) == 1):
        return np.full(len(book), fitted[0], object)
    if not columns:
        raise InputError(
            f"the fits have several underlyings ({', '.join(fitted[:8])}); give the book an "
            "underlying column"
        )
    names = (
        book.frame[columns[0]].astype(object).fillna("").astype(str).str.strip().to_numpy(object)
    )
    return np.where(names == "", fitted[0], names) if len(fitted) == 1 else names
