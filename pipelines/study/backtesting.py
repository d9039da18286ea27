"""The whole study: fit every class, then forecast the next day."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pipelines.quotes import QuoteReading, read_quotes
from pipelines.quotes.reading import QuoteSource
from pipelines.runtime import computing
from pipelines.study.fits import Progress, Tracker, fit_history, on_forwards_of, scored
from pipelines.study.forecast import forecast, reprice
from pipelines.study.history import KEY, History
from pipelines.study.methods import METHODS, as_seen_by, by_family
from pipelines.study.result import Backtest, Sample
from pipelines.study.scoring import MEASURES
from pipelines.study.settings import FitSettings
from trees import Status


def backtest(
    quotes: QuoteSource | QuoteReading,
    settings: FitSettings | None = None,
    /,
    *,
    fits: pd.DataFrame | None = None,
    robustness: bool = False,
    progress: Progress | None = None,
    **choices: Any,
) -> Backtest:
    """The study of Moriggia, Muzzioli and Torricelli, in sample and one day ahead.

    Args:
        quotes: a quotes table, files for `read_quotes`, or the result of `inspect_quotes`.
        choices: fields of `FitSettings`, such as `methods=["dk", "pc2"]` or `steps=[50, 51]`.
        fits: earlier fits of these quotes with these settings, to use without refitting.
        robustness: repeat the study with twice the steps and with the other objective, as in the
            paper's Tables 9 and 10.
        progress: called with the work done so far and the total.
    """
    settings = replace(settings or FitSettings(), **choices)
    reading = quotes if isinstance(quotes, QuoteReading) else None
    table = quotes.quotes if isinstance(quotes, QuoteReading) else read_quotes(quotes)
    variants = _variants(settings) if robustness else {}
    with computing(settings.precision) as dtype:
        history = History.arrange(table, dtype)
        passes = 2 * len(by_family(settings.methods)) * (1 + len(variants))
        tracker = Tracker(progress, len(history.classes), passes)
        result = _study(history, settings, tracker, fits)
        others = {name: _study(history, other, tracker, None) for name, other in variants.items()}
    return replace(result, variants=others, _reading=reading)


def _variants(settings: FitSettings) -> dict[str, FitSettings]:
    fewest = settings.steps[0]
    objective = "relative" if settings.objective == "absolute" else "absolute"
    return {
        "steps": replace(settings, steps=tuple(count + fewest for count in settings.steps)),
        "objective": replace(settings, objective=objective),
    }


def _study(
    history: History, settings: FitSettings, tracker: Tracker, stored: pd.DataFrame | None
) -> Backtest:
    if stored is None:
        fits, scores = fit_history(history, settings, tracker)
    else:
        seen = {m: as_seen_by(METHODS[m], history, settings) for m in settings.methods}
        fits = {m: on_forwards_of(seen[m], _aligned(history, stored, m)) for m in seen}
        scores = reprice(history, {m: seen[m].classes for m in seen}, fits, settings, tracker)
        fits = {m: scored(fit.drop(columns=MEASURES), m, scores[m]) for m, fit in fits.items()}
    ahead = Sample(*forecast(history, fits, settings, tracker))
    return Backtest(settings, history, {"in": Sample(fits, scores), "out": ahead})


def _aligned(history: History, stored: pd.DataFrame, method: str) -> pd.DataFrame:
    """A method's stored fits, in the order of the history's classes."""
    own = stored[stored["method"] == method].drop(columns=["quotes", "parity_floor"])
    own = own.assign(underlying=own["underlying"].fillna("").astype(str))
    fits = history.classes[KEY].merge(own, how="left", on=KEY, validate="one_to_one")
    missing = Status.NO_PREVIOUS_FIT.describe("no stored fit has this class; calibrate it first")
    return fits.assign(status=fits["status"].fillna(missing), converged=fits["converged"].eq(True))
