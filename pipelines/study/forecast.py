"""Next-day forecasts: yesterday's parameters, with today's spot, rate and time left."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from pipelines.study.fits import Tracker, scored
from pipelines.study.forwards import MAX_GAP_DAYS, forecast_markets
from pipelines.study.history import History, scatter
from pipelines.study.methods import as_seen_by, by_family
from pipelines.study.scoring import Scores, model_prices
from pipelines.study.settings import FitSettings
from trees import Status


def previous_classes(classes: pd.DataFrame) -> np.ndarray:
    """The number of the class with the same expiry on the underlying's previous date, or -1."""
    days = classes[["underlying", "date"]].drop_duplicates()
    days["previous"] = days.groupby("underlying")["date"].shift()
    days = days[days["date"] - days["previous"] <= pd.Timedelta(days=MAX_GAP_DAYS)]
    keys = classes[["underlying", "date", "expiry"]]
    earlier = keys.rename(columns={"date": "previous"}).assign(number=np.arange(len(keys)))
    matched = keys.merge(days, how="left").merge(earlier, how="left")
    return matched["number"].fillna(-1).to_numpy(int)


def forecast(
    history: History, fits: Mapping[str, pd.DataFrame], settings: FitSettings, tracker: Tracker
) -> tuple[dict[str, pd.DataFrame], dict[str, Scores]]:
    """By method: a table of each class's forecast, and the forecast prices."""
    previous = previous_classes(history.classes)
    expired = (history.classes["years"] <= 0).to_numpy()
    today: dict[str, pd.DataFrame] = {}
    markets: dict[str, pd.DataFrame] = {}
    for family, methods in by_family(fits).items():
        expected = forecast_markets(history, as_seen_by(family, history, settings), previous)
        today |= dict.fromkeys(methods, expected)
        markets |= dict.fromkeys(methods, expected.mask(pd.Series(expired), axis=0))
    sources = {method: fit.reindex(previous).reset_index(drop=True) for method, fit in fits.items()}
    scores = reprice(history, markets, sources, settings, tracker)
    tables = {}
    for method, source in sources.items():
        status = np.where(scores[method].priced, "ok", _UNSOUND).astype(object)
        status[source["sse"].isna()] = Status.NO_PREVIOUS_FIT.describe()
        status[expired] = Status.EXPIRED.describe("the options expire today")
        table = today[method].assign(status=status, fitted_on=source["date"])
        table["parity_floor"] = replace(
            history, classes=history.classes.assign(**today[method])
        ).parity_floor
        tables[method] = scored(table, method, scores[method])
    return tables, scores


_UNSOUND = Status.BAD_PROBABILITY.describe("the previous fit gives no sound tree on this market")


def reprice(
    history: History,
    markets: Mapping[str, pd.DataFrame],
    fits: Mapping[str, pd.DataFrame],
    settings: FitSettings,
    tracker: Tracker,
) -> dict[str, Scores]:
    """Price each class with its row of each method's market and fits."""
    scores = {}
    for family, methods in by_family(fits).items():
        shared = markets[methods[0]]
        usable = {m: (fits[m]["sse"].notna() & shared["spot"].notna()).to_numpy() for m in methods}
        chosen = np.flatnonzero(np.any(list(usable.values()), axis=0))
        market = jax.tree.map(lambda x, chosen=chosen: x[chosen], history.market(shared))
        rows = {method: fits[method].iloc[chosen] for method in methods}
        with tracker.one_pass() as advance:
            found = family.distributions(market, rows, settings, advance) if len(chosen) else {}
        for method in methods:
            prices = model_prices(history, scatter(found.get(method), chosen, len(shared)))
            prices[~usable[method][history.owner]] = np.nan
            scores[method] = Scores(history, prices)
    return {method: scores[method] for method in fits}
