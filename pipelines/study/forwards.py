"""Forwards from put-call parity, and tomorrow's forward from today's and earlier ones.

The gap between a class's parity forward and its spot's has a part that lasts (dividends, borrow
costs, a rate that is off) and a part that does not (a spot taken at another time than the options).
A forecast should keep the first and drop the second. They can be told apart because a mistimed spot
moves every expiry alike and for one day, while carry grows with maturity.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipelines.study.history import MARKET, History

MAX_GAP_DAYS = 5

_WINDOW = 5  # dates that inform a forecast
_MOST_OBSERVATIONS = 600
# Prior deviations of the lasting gap, in logs: a yield, dividends a root year, and an offset.
_YIELD, _DIVIDENDS, _OFFSET = 0.02, 0.005, 3e-4
_MEMORY_YEARS = 3.0
# First guesses at the passing gap, shared by a date and of one class. Each weighs as one date.
_SHARED_NOISE, _OWN_NOISE = 5e-4, 2e-4


def with_parity_forwards(history: History) -> History:
    """The history with the dividend yields at which each class's calls and puts best agree.

    A class keeps its yield if it has no strike with both, or if parity supplied it already.
    """
    classes, (_, cash) = history.classes, history.discounted
    assets = history.prices[:, 0] - history.prices[:, 1] + cash
    paired = np.isfinite(assets)
    with np.errstate(all="ignore"):
        asset = np.bincount(history.owner, np.where(paired, assets, 0)) / np.bincount(
            history.owner, paired
        )
        implied = np.log(classes["spot"].to_numpy() / asset) / classes["years"].to_numpy()
    found = np.isfinite(implied) & ~classes["dividend_yield_implied"].to_numpy()
    changed = classes.assign(
        dividend_yield=np.where(found, implied, classes["dividend_yield"]),
        dividend_yield_implied=found | classes["dividend_yield_implied"],
    )
    return replace(history, classes=changed)


def forecast_markets(history: History, own: History, previous: np.ndarray) -> pd.DataFrame:
    """Each class's market as known before its options' prices, if it has a `previous` class.

    `own` is `history`, or the same with parity forwards. A rate implied by prices is the previous
    date's, and a forward implied by prices is forecast from earlier dates.
    """
    given, seen = history.classes, own.classes
    markets = given[MARKET].copy()
    for name in ("rate", "dividend_yield"):
        stale = given[f"{name}_implied"] & (previous >= 0)
        markets[name] = given[name].mask(stale, given[name].to_numpy()[previous])
    wanted = (previous >= 0) & (given["years"] > 0).to_numpy()
    wanted &= seen["dividend_yield_implied"].to_numpy()[previous]
    if not wanted.any():
        return markets

    years = given["years"].to_numpy()
    dates = given["date"].to_numpy().astype("datetime64[D]").astype(float)
    expiries = given["expiry"].to_numpy().astype("datetime64[D]").astype(float)
    observed = seen["dividend_yield_implied"].to_numpy() & (years > 0)
    growth = (seen["rate"] - seen["dividend_yield"]).to_numpy() * years
    # Only what the files state is taken as known. The rest of the carry is part of the gap.
    stated = [np.where(given[f"{n}_implied"], 0, given[n]) for n in ("rate", "dividend_yield")]
    known = (stated[0] - stated[1]) * years
    gaps = np.full(len(given), np.nan)
    for rows in given.groupby("underlying").indices.values():
        gaps[rows] = _forecast_gaps(
            dates[rows], expiries[rows], (growth - known)[rows], observed[rows], wanted[rows]
        )
    yields = markets["rate"] - (known + gaps) / np.where(wanted, years, 1)
    markets["dividend_yield"] = markets["dividend_yield"].mask(np.isfinite(gaps), yields)
    return markets


def _forecast_gaps(
    dates: np.ndarray,
    expiries: np.ndarray,
    gaps: np.ndarray,
    observed: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """The mean of a Gaussian process, given only earlier dates. Rows are in order of date."""
    days = np.split(np.arange(len(dates)), np.flatnonzero(np.diff(dates)) + 1)
    seen = [rows[observed[rows]] for rows in days]
    forecasts = np.full(len(dates), np.nan)
    noise, count = np.array([_SHARED_NOISE, _OWN_NOISE]) ** 2, 1
    for day in range(1, len(days)):
        if day > 1 and dates[days[day - 1][0]] - dates[days[day - 2][0]] <= MAX_GAP_DAYS:
            # The size of the passing gap is learned from how gaps have changed overnight.
            later, earlier = seen[day - 1], seen[day - 2]
            new, old = np.nonzero(expiries[later, None] == expiries[earlier])
            if len(new):
                changes = np.sort(gaps[later[new]] - gaps[earlier[old]])
                shared = (changes[len(new) // 2] + changes[(len(new) - 1) // 2]) / 2
                noise += np.array([shared**2, ((changes - shared) ** 2).sum() / len(new)]) / 2
                count += 1
        ahead = days[day][wanted[days[day]]]
        if not len(ahead):
            continue
        past = np.concatenate(seen[max(day - _WINDOW, 0) : day])[-_MOST_OBSERVATIONS:]
        both = np.concatenate([past, ahead])
        lasting = _covariance(dates[both] / 365, expiries[both] / 365, len(past))
        passing = noise[0] * (dates[past, None] == dates[past]) + noise[1] * np.eye(len(past))
        weights = np.linalg.solve(lasting[: len(past)] + passing / count, gaps[past])
        forecasts[ahead] = lasting[len(past) :] @ weights
    return forecasts


def _covariance(starts: np.ndarray, ends: np.ndarray, columns: int) -> np.ndarray:
    """Of the lasting gaps from `starts` to `ends`, with the first `columns` of them."""
    start, end = starts[:columns], ends[:columns]
    overlap = np.maximum(np.minimum(ends[:, None], end) - np.maximum(starts[:, None], start), 0)
    carry = _YIELD**2 * (ends - starts)[:, None] * (end - start) + _DIVIDENDS**2 * overlap
    return (carry + _OFFSET**2) * np.exp(-np.abs(starts[:, None] - start) / _MEMORY_YEARS)
