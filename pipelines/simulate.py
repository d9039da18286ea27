"""Simulated DAX-style option histories, for demos, tests and benchmarks."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pipelines.errors import InputError

TICK = 0.1


def simulate_quotes(
    days: int = 40,
    *,
    expiries: int = 6,
    strikes: int = 38,
    seed: int = 0,
    start: str = "1999-01-04",
) -> pd.DataFrame:
    """A quotes table of `days * expiries` classes, each with a call and a put at every strike.

    The numbers are simulated, and the underlying is named so. Volatility rises when the index
    falls. Smiles are skewed and curved, puts trade at higher volatilities than calls, settlement
    is a little out of step with the closing spot, and prices are rounded to the tick. With one
    seed, a longer history begins with the shorter one.
    """
    if min(days, expiries, strikes) < 1:
        raise InputError("days, expiries and strikes must each be at least 1")
    streams = [np.random.default_rng([seed, stream]) for stream in range(2)]
    shocks = streams[0].standard_normal((days, 5))
    level = 0.24 * np.exp(_reverting(0.04 * (0.7 * shocks[:, 1] - 0.7 * shocks[:, 0]), 0.97))
    spot = np.round(5500 * np.exp(_reverting(level * shocks[:, 0] / 252**0.5, 0.999)), 2)
    premium = 0.012 + _reverting(0.003 * shocks[:, 2], 0.9)
    short_rate = 0.035 + _reverting(0.0003 * shocks[:, 3], 0.995)
    settlement = spot * np.exp(0.0007 * shocks[:, 4])

    dates = pd.bdate_range(start, periods=days).to_numpy("datetime64[D]")
    expiry = _listed_expiries(dates, expiries)
    years = ((expiry - dates[:, None]).astype(int) / 365)[..., None, None]
    level, spot, premium, short_rate, settlement = (
        x[:, None, None, None] for x in (level, spot, premium, short_rate, settlement)
    )
    rate = np.round(short_rate + 0.004 * years, 6)
    forward, width = settlement * np.exp(rate * years), level * np.sqrt(years)
    spacing = 5 * np.maximum(np.round(spot * np.minimum(4.5 * width, 1.0) / strikes / 5), 1)
    lowest = np.maximum(np.round(spot / spacing - 0.55 * strikes), 1)
    strike = spacing * (lowest + np.arange(strikes)[:, None])

    sign, distance = np.array([1, -1]), np.log(strike / forward) / width
    vol = level * (1 - 0.11 * distance + 0.05 * (np.hypot(distance, 1) - 1)) - sign * premium / 2
    vol = np.maximum(vol + 0.0008 * streams[1].standard_normal(vol.shape), 0.03)
    deviation = vol * np.sqrt(years)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    price = sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))
    price = np.maximum(np.round(price * np.exp(-rate * years), 1), TICK)

    columns = {
        "date": dates.astype("datetime64[ns]")[:, None, None, None],
        "expiry": expiry.astype("datetime64[ns]")[..., None, None],
        "type": np.array(["call", "put"], object),
        "strike": strike,
        "price": price,
        "spot": spot,
        "rate": rate,
    }
    table = pd.DataFrame(
        {name: np.broadcast_to(x, price.shape).ravel() for name, x in columns.items()}
    )
    return table.assign(underlying="SIMULATED")


def _reverting(shocks: np.ndarray, persistence: float) -> np.ndarray:
    path = shocks.copy()
    for day in range(1, len(path)):
        path[day] += persistence * path[day - 1]
    return path


def _listed_expiries(dates: np.ndarray, count: int) -> np.ndarray:
    """Third Fridays after each date: three months in a row, then the quarterly cycle."""

    def third_friday(months: np.ndarray) -> np.ndarray:
        first = months.astype("datetime64[M]").astype("datetime64[D]")
        return np.busday_offset(first, 2, roll="forward", weekmask="Fri")

    front = dates.astype("datetime64[M]").astype(int)
    front = (front + (third_friday(front) <= dates))[:, None]
    place = np.arange(count)
    quarterly = front + 3 + (2 - front) % 3 + 3 * (place - 3)
    return third_friday(np.where(place < 3, front + place, quarterly))
