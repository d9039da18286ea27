"""Simulated quotes whose true prices are known."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

SPOT, RATE, YIELD, VOL = 100.0, 0.04, 0.015, 0.25


def smile_quotes(
    date="2024-01-02",
    expiries=("2024-04-01", "2024-12-31"),
    *,
    skew=0.0,
    put_premium=0.0,
    gap=0.0,
    spot=SPOT,
):
    """Black-Scholes prices. The file knows no yield, and its spot is `gap` below the options'."""
    index = pd.MultiIndex.from_product(
        [pd.to_datetime(list(expiries)), ["call", "put"], np.arange(70.0, 141, 2.5)],
        names=["expiry", "type", "strike"],
    )
    quotes = index.to_frame(index=False).assign(date=pd.Timestamp(date), spot=spot, rate=RATE)
    years, strike = (quotes["expiry"] - quotes["date"]).dt.days / 365, quotes["strike"]
    sign = np.where(quotes["type"] == "call", 1, -1)
    forward = spot * np.exp(gap + (RATE - YIELD) * years)
    deviation = (VOL + skew * (strike / SPOT - 1) + put_premium * (sign < 0)) * np.sqrt(years)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    price = sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))
    return quotes.assign(price=price * np.exp(-RATE * years))
