import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts import quantlib as oracle
from tests.trees.contracts.quantlib import ql
from tests.trees.contracts.textbook import autodiff_greeks, compiled
from trees import black_scholes, crr_lattice
from trees.contracts import (
    binary_price,
    chooser_price,
    compound_price,
    contingent_premium_price,
    exchange_price,
    forward_start_price,
    value_chooser,
    value_compound,
    value_contingent_premium,
    value_forward_start,
)

BOTH = np.array([True, False])


def test_binary_greeks_match_quantlib():
    book = oracle.random_book()
    book["is_american"] = np.arange(40) % 2 == 0
    book["shares"] = (np.arange(40) % 4 < 2).astype(float)
    book["cash"] = 10 - 10 * book["shares"]

    def quantlib(row):
        terms = (oracle.side(row["is_call"]), row["strike"])
        payoff = (
            ql.AssetOrNothingPayoff(*terms) if row["shares"] else ql.CashOrNothingPayoff(*terms, 10)
        )
        if not row["is_american"]:
            option = ql.VanillaOption(payoff, oracle.expiry(row))
            return oracle.price(option, ql.AnalyticEuropeanEngine, row)
        option = ql.VanillaOption(
            payoff, ql.AmericanExercise(oracle.TODAY, oracle.day(row["years"]))
        )
        return oracle.price(option, ql.AnalyticDigitalAmericanEngine, row)

    expected = oracle.bumped_greeks(quantlib, book)
    assert_allclose(autodiff_greeks(binary_price, book), expected, rtol=1e-5, atol=1e-6)


def test_compound_greeks_match_quantlib():
    book = oracle.random_book()
    book["outer_years"] = np.round(book["years"] * np.linspace(20, 340, 40)) / 360
    book |= {"outer_strike": np.linspace(1, 12, 40), "outer_is_call": np.arange(40) % 2 == 0}

    def quantlib(row):
        outer = {"is_call": row["outer_is_call"], "strike": row["outer_strike"]}
        option = ql.CompoundOption(
            oracle.payoff(outer),
            oracle.expiry({"years": row["outer_years"]}),
            oracle.payoff(row),
            oracle.expiry(row),
        )
        return oracle.price(option, ql.AnalyticCompoundOptionEngine, row)

    # QuantLib's bivariate normal is good to six digits only.
    expected = oracle.bumped_greeks(quantlib, book)
    assert_allclose(autodiff_greeks(compound_price, book), expected, rtol=2e-3, atol=2e-4)


def test_exchange_matches_quantlib():
    book = oracle.random_book()
    book |= {"other_spot": book.pop("strike"), "is_call": np.full(40, True)}
    book |= {"other_vol": book["vol"][::-1], "other_yield": book["dividend_yield"][::-1]}
    book["correlation"] = np.linspace(-1, 1, 40)

    def quantlib(row):
        other = oracle.process(row["other_spot"], row["rate"], row["other_vol"], row["other_yield"])
        option = ql.MargrabeOption(1, 1, oracle.expiry(row))
        return oracle.price(
            option, ql.AnalyticEuropeanMargrabeEngine, row, other, row["correlation"]
        )

    assert_allclose(
        compiled(lambda: exchange_price(**book)), oracle.each_row(quantlib, book), atol=1e-9
    )


@pytest.mark.slow
def test_an_american_exchange_for_cash_is_the_american_call():
    market = {"spot": 100.0, "years": 1.0, "rate": 0.02, "vol": 0.3, "dividend_yield": 0.08}
    cash = {"other_spot": 90.0, "other_vol": 0.0, "correlation": 0.0, "other_yield": 0.02}

    def work():
        tree = crr_lattice(**market, steps=300)
        return [
            exchange_price(**market, **cash, is_american=True),
            forward_start_price(**market, moneyness=0.9, start_years=0.0, is_american=True),
            value_forward_start(tree, moneyness=0.9, start_step=0, is_american=True),
        ]

    *prices, call = compiled(work)
    assert_allclose(prices, call, atol=0.01)


def test_the_lattice_converges_to_each_formula():
    market = {"spot": 90.0, "years": 1.0, "rate": 0.08, "vol": 0.2, "dividend_yield": 0.03}

    def work():
        tree, fee = crr_lattice(**market, steps=300), {"outer_strike": 4.5, "is_call": BOTH}
        return [
            chooser_price(**market, strike=93.0, choice_years=np.array([0.3, 1.0])),
            compound_price(**market, strike=93.0, outer_years=0.5, **fee),
            forward_start_price(**market, moneyness=1.05, start_years=0.3, is_call=BOTH),
            contingent_premium_price(**market, strike=93.0, paid_now=0.2, is_call=BOTH),
        ], [
            value_chooser(tree, 93.0, choice_step=np.array([90, 300])),
            value_compound(tree, 93.0, outer_step=150, **fee),
            value_forward_start(tree, moneyness=1.05, start_step=90, is_call=BOTH),
            value_contingent_premium(tree, 93.0, paid_now=0.2, is_call=BOTH),
        ]

    assert_allclose(*compiled(work), atol=0.015)


def test_compound_at_its_limits():
    """Decided today, decided at expiry, free, a put never worth its fee, and no volatility."""
    found = compound_price(
        *(100.0, 95.0, 1.0, 0.05, np.array([0.2, 0.2, 0.2, 0.2, 0.0])),
        outer_years=np.array([0.0, 1.0, 0.5, 0.5, 0.5]),
        outer_strike=np.array([4.0, 4.0, 0.0, 99.0, 4.0]),
        is_call=np.array([True, True, True, False, True]),
    )
    call = jax.jit(black_scholes)(100.0, np.array([95.0, 99.0]), 1.0, 0.05, 0.2)
    certain = 100 - 95 * np.exp(-0.05) - 4 * np.exp(-0.025)
    assert_allclose(found, [call[0] - 4, call[1], call[0], 0, certain], atol=1e-5)


def test_binary_with_a_known_outcome():
    strikes, years = np.array([99.0, 100, 101, 104, 106]), np.array([0.0, 0, 0, 1, 1])
    found = compiled(lambda: binary_price(100.0, strikes, years, 0.05, 0.2 * (1 - years)))
    assert_allclose(found, [1, 0, 0, np.exp(-0.05), 0], atol=1e-14)
