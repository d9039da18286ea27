"""The list of rows that were left out."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["file", "line", "cause", "reason"]
"""`cause` is a few words to count by. `reason` has the particulars."""


class Sieve:
    """Collects reasons to drop rows that have `file` and `line`. The first reason given stands."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows
        self.kept = np.ones(len(rows), bool)
        self._dropped: list[pd.DataFrame] = []

    def drop(self, failed: Any, cause: str, reason: Any = None) -> None:
        """`reason` is a text, or a function from the failed rows to a text for each."""
        failed = np.asarray(failed, bool) & self.kept
        if failed.any():
            self.kept &= ~failed
            rows = self.rows[failed]
            reason = np.asarray(reason(rows), object) if callable(reason) else reason or cause
            self._dropped.append(rows[["file", "line"]].assign(cause=cause, reason=reason))

    def result(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows that are left, and the list of the others."""
        rows = self.rows if self.kept.all() else self.rows[self.kept].reset_index(drop=True)
        return rows, gather(self._dropped)


def gather(lists: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several lists as one, by file and line."""
    if not (lists := [part for part in lists if len(part)]):
        return _NONE.copy()
    whole = pd.concat(lists, ignore_index=True).astype({"file": str, "cause": str, "reason": str})
    return whole.sort_values(["file", "line"], kind="stable", ignore_index=True)


def tally(dropped: pd.DataFrame) -> dict[str, int]:
    """How many rows each cause took, most first."""
    return dict(Counter(dropped["cause"].tolist()).most_common())


_NONE = pd.DataFrame({name: pd.Series(dtype=int if name == "line" else str) for name in COLUMNS})
