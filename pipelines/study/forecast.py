"""Next-day forecasts: yesterday's parameters, with today's spot, rate and time left."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from pipelines.study.fits import Tracker, scored
from pipelines.study.history import MARKET, History, scatter
from pipelines.study.methods import by_family
from pipelines.study.scoring import Scores, model_prices
from pipelines.study.settings import FitSettings
from trees import Status

MAX_GAP_DAYS = 5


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
    today = history.classes.copy()
    for name in ("rate", "dividend_yield"):
        # What was implied from today's option prices is not known in advance.
        stale = today[f"{name}_implied"] & (previous >= 0)
        today[name] = today[name].mask(stale, today[name].to_numpy()[previous])
    expired = (today["years"] <= 0).to_numpy()
    sources = {method: fit.reindex(previous).reset_index(drop=True) for method, fit in fits.items()}
    scores = reprice(history, today.mask(pd.Series(expired), axis=0), sources, settings, tracker)
    tables = {}
    for method, source in sources.items():
        status = np.where(scores[method].priced, "ok", _UNSOUND).astype(object)
        status[source["sse"].isna()] = Status.NO_PREVIOUS_FIT.describe()
        status[expired] = Status.EXPIRED.describe("the options expire today")
        table = today[MARKET].assign(status=status, fitted_on=source["date"])
        tables[method] = scored(table, method, scores[method])
    return tables, scores


_UNSOUND = Status.BAD_PROBABILITY.describe("the previous fit gives no sound tree on this market")


def reprice(
    history: History,
    markets: pd.DataFrame,
    fits: Mapping[str, pd.DataFrame],
    settings: FitSettings,
    tracker: Tracker,
) -> dict[str, Scores]:
    """Price each class on its row of `markets`, with its row of each method's fits."""
    scores = {}
    for family, methods in by_family(fits).items():
        usable = {m: (fits[m]["sse"].notna() & markets["spot"].notna()).to_numpy() for m in methods}
        chosen = np.flatnonzero(np.any(list(usable.values()), axis=0))
        market = jax.tree.map(lambda x, chosen=chosen: x[chosen], history.market(markets))
        rows = {method: fits[method].iloc[chosen] for method in methods}
        with tracker.one_pass() as advance:
            found = family.distributions(market, rows, settings, advance) if len(chosen) else {}
        for method in methods:
            prices = model_prices(history, scatter(found.get(method), chosen, len(markets)))
            prices[~usable[method][history.owner]] = np.nan
            scores[method] = Scores(history, prices)
    return {method: scores[method] for method in fits}
