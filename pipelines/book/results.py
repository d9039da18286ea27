"""What has been found for each row of a book: its numbers, or why it has none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from trees import Status

_OK = Status.OK.describe()


class Results:
    """Every row starts `ok`. The first failure of a row stands, and blanks its numbers."""

    def __init__(self, count: int, columns: Sequence[str] = ("price",)) -> None:
        self.columns = tuple(columns)
        self.values = np.full((len(columns), count), np.nan)
        self._codes = np.zeros(count, np.int32)
        self._texts = {_OK: 0}

    @property
    def ok(self) -> np.ndarray:
        """Which rows have not failed."""
        return self._codes == 0

    def fail(
        self, rows: np.ndarray, status: Status, detail: str | Sequence[str] | np.ndarray = ""
    ) -> None:
        """Give rows (a mask, or positions) a status, with one detail or one for each."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if not len(rows):
            return
        which, details = pd.factorize(np.broadcast_to(np.array(detail, object), len(rows)))
        texts = [status.describe(text) for text in details]
        codes = np.array([self._texts.setdefault(text, len(self._texts)) for text in texts])
        self._codes[rows] = np.where(self._codes[rows] == 0, codes[which], self._codes[rows])

    def fill(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Set the first columns of rows from `values[row, column]`."""
        for column, found in zip(self.values, values.T, strict=False):
            column[rows] = found

    def beside(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, followed by `price`, `status` and the other columns.

        A column of the frame with one of those names is kept as `input_price` and so on.
        """
        self.fail(self.ok & ~np.isfinite(self.values).all(axis=0), Status.NOT_FINITE)
        self.values[:, np.flatnonzero(self._codes)] = np.nan
        self.values += 0.0  # no negative zeros
        status = pd.Series(list(self._texts), dtype=str).array.take(self._codes)
        first, *others = zip(self.columns, self.values, strict=True)
        added = dict([first, ("status", status), *others])
        renamed = {}
        for name in (name for name in added if name in frame.columns):
            renamed[name] = f"input_{name}"
            while renamed[name] in frame.columns:
                renamed[name] += "_"
        return frame.rename(columns=renamed).assign(**added)
