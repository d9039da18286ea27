"""QuantLib's analytic engines, on the arguments of the pricers under test."""

import numpy as np
import pytest

ql = pytest.importorskip("QuantLib")

TODAY = ql.Date(2, 1, 2025)


def day(years):
    """Times must be whole days of 1/360 of a year."""
    return TODAY + round(360 * years)


def process(spot, rate, vol, dividend_yield):
    ql.Settings.instance().evaluationDate = TODAY
    basis = ql.Actual360()
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))),
        *(
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(level), basis))
            for level in (dividend_yield, rate)
        ),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, basis)),
    )


def side(is_call):
    return ql.Option.Call if is_call else ql.Option.Put


def payoff(row):
    return ql.PlainVanillaPayoff(side(row["is_call"]), row["strike"])


def expiry(row):
    return ql.EuropeanExercise(day(row["years"]))


def price(option, engine, row, *arguments):
    market = process(row["spot"], row["rate"], row["vol"], row["dividend_yield"])
    option.setPricingEngine(engine(market, *arguments))
    return option.NPV()


def random_book(count=40, seed=0):
    random = np.random.default_rng(seed)
    return {
        "spot": np.full(count, 100.0),
        "strike": random.uniform(75, 125, count),
        "years": random.integers(30, 900, count) / 360,
        "rate": random.uniform(0.0, 0.1, count),
        "vol": random.uniform(0.1, 0.6, count),
        "dividend_yield": random.uniform(0.0, 0.06, count),
        "is_call": random.random(count) < 0.5,
    }


def each_row(pricer, book):
    rows = (
        {name: column[i].item() for name, column in book.items()} for i in range(len(book["spot"]))
    )
    return np.array([pricer(row) for row in rows])


def bumped_greeks(pricer, book):
    """Price, delta, gamma, vega and rho, by central differences of QuantLib's prices."""

    def at(name, shift):
        return each_row(pricer, {**book, name: book[name] + shift})

    value, up, down = at("spot", 0.0), at("spot", 0.01), at("spot", -0.01)
    slopes = [(at(name, 1e-5) - at(name, -1e-5)) / 2e-5 for name in ("vol", "rate")]
    return np.array([value, (up - down) / 0.02, (up - 2 * value + down) / 1e-4, *slopes])
