"""`price_book`: a table of contracts in, the same table with prices and Greeks out."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from pipelines.book.catalogue import VANILLA, Contract
from pipelines.book.checks import check_book
from pipelines.book.exotics import price_exotics
from pipelines.book.method import Method
from pipelines.book.table import Book, read_book
from pipelines.book.vanillas import price_vanillas
from pipelines.files import ReadOptions
from pipelines.files.sources import PathLike
from pipelines.runtime import computing

_ROWS_AT_ONCE = 2**18


def price_book(
    book: pd.DataFrame | PathLike,
    *,
    tree: str | None = None,
    steps: int | None = None,
    greeks: bool = False,
    precision: str = "float64",
    options: ReadOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The book, in order, with `price` and `status`, and the five Greeks if asked for.

    A row that cannot be priced has no numbers, and a status that says why.

    Args:
        book: a DataFrame or a file with `type, exercise, spot, strike, years, rate,
            dividend_yield, vol`, and the columns of any other contracts. Further columns are kept.
        tree: `crr`, `jarrow-rudd`, `tian`, `leisen-reimer`, `bbs` or `bbsr`, as published. By
            default each row gets an accurate method.
        steps: up to 20,000. By default 256 on a named tree, and otherwise what each row needs.
        options: column names, units and file details that cannot be worked out.
        progress: called with the rows done and the rows to do.

    Raises:
        InputError: the arguments or the table as a whole are unusable.

    >>> book = pd.DataFrame({"type": ["call", "put"], "exercise": "european", "vol": [0.15, -1]})
    >>> priced = price_book(book.assign(spot=100, strike=100, years=1, rate=0.1))
    >>> priced["price"].round(3).tolist(), priced["status"].tolist()
    ([11.669, nan], ['ok', 'invalid_input: vol must not be negative'])
    """
    with computing(precision) as dtype, np.errstate(over="ignore", invalid="ignore"):
        method = Method.checked(tree, steps, greeks, dtype)
        read = read_book(book, options)
        results = check_book(read, method.columns)
        done, total = 0, int(results.ok.sum())
        for contract, rows in group_rows(read, results.ok):
            if contract is VANILLA:
                price_vanillas(read, rows, method, results)
            else:
                price_exotics(read, contract, rows, method, results)
            done += len(rows)
            if progress is not None:
                progress(done, total)
        return results.beside(read.frame)


def group_rows(book: Book, wanted: np.ndarray) -> Iterator[tuple[Contract, np.ndarray]]:
    """Rows that one program can price: alike in contract, exercise style and list sizes."""
    sizes = [book.list_sizes(name).astype(np.int32) for name in ("dividends", "rungs")]
    shape = book.flags["is_american"] + 2 * (sizes[0] + 512 * sizes[1])
    for contract in book.contracts():
        held = wanted & book.holds(contract)
        for key in pd.unique(shape[held]):
            rows = np.flatnonzero(held & (shape == key))
            most = _ROWS_AT_ONCE // max(int(sizes[0][rows[0]] + sizes[1][rows[0]]) // 4, 1)
            for first in range(0, len(rows), most):
                yield contract, rows[first : first + most]
