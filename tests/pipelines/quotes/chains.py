"""Made-up quotes that obey put-call parity exactly."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

SPOT, RATE, YIELD = 1000.0, 0.03, 0.02


def chain(day="2021-03-15", days=(32, 95), strikes=range(900, 1101, 25), spot=SPOT, rate=RATE):
    """Black-Scholes prices at 25% volatility, with bid and ask 0.05 either side."""
    index = pd.MultiIndex.from_product([days, map(float, strikes), ["call", "put"]])
    rows = index.to_frame(index=False, name=["days", "strike", "type"])
    years, sign = rows["days"] / 365, np.where(rows["type"] == "call", 1, -1)
    forward, width = spot * np.exp((rate - YIELD) * years), 0.25 * np.sqrt(years)
    above = np.log(forward / rows["strike"]) / width + width / 2
    value = sign * (forward * ndtr(sign * above) - rows["strike"] * ndtr(sign * (above - width)))
    price = (np.exp(-rate * years) * value).round(6)
    date = pd.Timestamp(day).as_unit("ns")
    return rows.assign(
        date=date,
        expiry=(date + pd.to_timedelta(rows["days"], unit="D")).astype("datetime64[ns]"),
        price=price,
        bid=(price - 0.05).round(6),
        ask=(price + 0.05).round(6),
        spot=spot,
        rate=rate,
    )


def plain(**settings):
    return chain(**settings)[["date", "expiry", "type", "strike", "price", "spot", "rate"]]
