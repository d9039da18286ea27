"""Other ways to price a book of American puts, and the book itself."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
import QuantLib as ql

TERMS = ["spot", "strike", "years", "rate", "vol", "dividend_yield"]

# FinancePy is under the GPL, so it runs in an interpreter of its own.
_FINANCEPY = """
import sys, time, numpy as np
from financepy.models.equity_crr_tree import crr_tree_val
from financepy.utils.global_types import OptionTypes
rows, steps, put = np.load(sys.argv[1]).tolist(), int(sys.argv[2]), OptionTypes.AMERICAN_PUT.value
seconds = []
for _ in range(3):
    started = time.perf_counter()
    # It takes whole steps a year, so each option is rescaled to last one year.
    prices = [
        crr_tree_val(s, r * t, q * t, v * t**0.5, steps, 1.0, put, k, 1 - steps % 2)[0]
        for s, k, t, r, v, q in rows
    ]
    seconds.append(time.perf_counter() - started)
np.save(sys.argv[1], [min(seconds), *prices])
"""


def american_puts(count: int, seed: int = 0) -> pd.DataFrame:
    """Strikes 70 to 130, a month to 3 years, vol 10 to 60%, rates 1 to 8%; half yield 0 to 4%."""
    draws = np.random.default_rng(seed).random((count, 6)).T
    return pd.DataFrame(
        {
            "type": "put",
            "exercise": "american",
            "spot": 100.0,
            "strike": 70 + 60 * draws[0],
            "years": np.round(30 + 1065 * draws[1]) / 365,
            "rate": 0.01 + 0.07 * draws[2],
            "dividend_yield": 0.04 * draws[3] * (draws[4] < 0.5),
            "vol": 0.1 + 0.5 * draws[5],
        }
    )


def per_row(work: Callable[[pd.DataFrame], Any], book: pd.DataFrame, runs: int = 3) -> tuple:
    """The best of some runs in microseconds a row, and the result."""
    seconds = []
    for _ in range(runs):
        started = time.perf_counter()
        result = work(book)
        seconds.append(time.perf_counter() - started)
    return min(seconds) / len(book) * 1e6, np.asarray(result)


def in_turns(works: Sequence[Callable[[pd.DataFrame], Any]], book: pd.DataFrame, runs: int) -> list:
    """`per_row` of each. They take turns, so that a busy spell on the machine slows them all."""
    turns = [[per_row(work, book, runs=1) for work in works] for _ in range(runs)]
    return [min(own, key=lambda run: run[0]) for own in zip(*turns, strict=True)]


def quantlib(book: pd.DataFrame, engine: Callable[[Any], Any]) -> list[float]:
    """One process and one engine for the book, whose quotes change for each row.

    Each option is rescaled to last one year. At some other lengths the tree's time grid rounds
    against it, which would overstate its error.
    """
    today, count = ql.Date(1, 1, 2020), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    quotes = [ql.SimpleQuote(1.0) for _ in range(4)]
    spot, rate, vol, payout = map(ql.QuoteHandle, quotes)
    pricer = engine(
        ql.BlackScholesMertonProcess(
            spot,
            ql.YieldTermStructureHandle(ql.FlatForward(today, payout, count)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), vol, count)
            ),
        )
    )
    prices, exercise = [], ql.AmericanExercise(today, today + 365)
    for price, strike, years, r, v, q in book[TERMS].to_numpy().tolist():
        for quote, value in zip(quotes, (price, r * years, v * years**0.5, q * years), strict=True):
            quote.setValue(value)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
        option.setPricingEngine(pricer)
        prices.append(option.NPV())
    return prices


def financepy(python: str, book: pd.DataFrame, steps: int) -> tuple[float, np.ndarray]:
    """As `per_row`, in that interpreter."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npy"
        np.save(path, book[TERMS].to_numpy())
        command = [python, "-c", _FINANCEPY, str(path), str(steps)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, *prices = np.load(path)
    return seconds / len(book) * 1e6, np.array(prices)


@numba.njit(parallel=True, fastmath=True)
def numba_crr(rows: np.ndarray, steps: int) -> np.ndarray:
    """The whole triangle in place, with exercise values computed once. The inner loop is SIMD."""
    prices = np.empty(len(rows))
    for row in numba.prange(len(rows)):
        spot, strike, years, rate, vol, payout = rows[row]
        dt = years / steps
        up, discount = np.exp(vol * np.sqrt(dt)), np.exp(-rate * dt)
        p = (np.exp((rate - payout) * dt) - 1 / up) / (up - 1 / up)
        rise, fall = discount * p, discount * (1 - p)
        exercise, values = np.empty((2, steps + 1)), np.empty(steps + 1)
        price = spot * up**-steps
        for node in range(steps + 1):
            exercise[0, node], exercise[1, node] = strike - price, strike - price * up
            values[node] = max(strike - price, 0.0)
            price *= up * up
        for back in range(1, steps + 1):
            paid = exercise[back % 2, back // 2 :]
            for node in range(steps + 1 - back):
                values[node] = max(rise * values[node + 1] + fall * values[node], paid[node])
        prices[row] = values[0]
    return prices
