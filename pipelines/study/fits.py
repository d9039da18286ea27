"""From quotes to the fits table: one row for each class and method."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipelines.quotes import read_quotes
from pipelines.quotes.reading import QuoteSource
from pipelines.runtime import computing
from pipelines.study.family import Advance
from pipelines.study.history import KEY, MARKET, History
from pipelines.study.methods import as_seen_by, by_family
from pipelines.study.scoring import MEASURES, Scores, model_prices
from pipelines.study.settings import FitSettings
from trees import Status

Progress = Callable[[int, int], None]
"""Told the work done so far, and the total."""

LEADING = [*KEY, "method", "status", "alpha", "beta", "sse", "parity_floor", "converged", "quotes"]


class Tracker:
    """Turns passes over the classes into calls of a `Progress`."""

    def __init__(self, progress: Progress | None, classes: int, passes: int) -> None:
        self._progress, self._classes, self._passes, self._finished = progress, classes, passes, 0

    @contextmanager
    def one_pass(self) -> Iterator[Advance]:
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done = min(done + count, self._classes)
            if self._progress is not None:
                self._progress(self._finished * self._classes + done, self._passes * self._classes)

        yield advance
        advance(self._classes)
        self._finished += 1


def fit_quotes(
    quotes: QuoteSource,
    settings: FitSettings | None = None,
    /,
    *,
    progress: Progress | None = None,
    **choices: Any,
) -> pd.DataFrame:
    """Fit every class, and return the table that a backtest writes as `classes.csv`.

    `choices` are fields of `FitSettings`. A row holds all that is needed to rebuild its tree, and
    depends on no other date's quotes. A class without a fit has a status and no `sse`.
    """
    settings = replace(settings or FitSettings(), **choices)
    table = read_quotes(quotes)
    with computing(settings.precision) as dtype:
        history = History.arrange(table, dtype)
        tracker = Tracker(progress, len(history.classes), len(by_family(settings.methods)))
        return stack(fit_history(history, settings, tracker)[0])


def fit_history(
    history: History, settings: FitSettings, tracker: Tracker
) -> tuple[dict[str, pd.DataFrame], dict[str, Scores]]:
    """By method: its fits, in the order of the history's classes, and its in-sample prices."""
    estimates = {}
    for family, methods in by_family(settings.methods).items():
        seen = as_seen_by(family, history, settings)
        with tracker.one_pass() as advance:
            found = family.estimate(seen, methods, settings, advance)
        for method, (table, distribution) in found.items():
            estimates[method] = on_forwards_of(seen, table), distribution
    fits, scores = {}, {}
    for method in settings.methods:
        table, distribution = estimates[method]
        prices = model_prices(history, distribution)
        prices[table["status"].str.startswith("bad_probability").to_numpy()[history.owner]] = np.nan
        scores[method] = Scores(history, prices)
        fits[method] = scored(table, method, scores[method])
    return fits, scores


def on_forwards_of(history: History, table: pd.DataFrame) -> pd.DataFrame:
    """The table with the yields that its method used, and the parity floor at those."""
    yields = history.classes["dividend_yield"]
    return table.assign(dividend_yield=yields, parity_floor=history.parity_floor)


def scored(table: pd.DataFrame, method: str, scores: Scores) -> pd.DataFrame:
    """A method's table of classes with their keys, market and errors. Its own columns prevail."""
    history = scores.history
    parts = [table, history.classes[[*KEY, "quotes", *MARKET]], scores.by_class()]
    whole = pd.concat([*parts, pd.Series(history.parity_floor, name="parity_floor")], axis=1)
    whole = whole.loc[:, ~whole.columns.duplicated()].assign(method=method)
    whole.loc[(whole["status"] == "ok") & ~scores.priced, "status"] = Status.NOT_FINITE.describe()
    return whole


def stack(tables: Mapping[str, pd.DataFrame], leading: list[str] = LEADING) -> pd.DataFrame:
    """The methods' tables as one, by class and then method."""
    whole = pd.concat(tables.values()).sort_index(kind="stable").reset_index(drop=True)
    return whole.reindex(columns=list(dict.fromkeys([*leading, *MEASURES, *MARKET, *whole])))
