from functools import cache, partial
from math import prod

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from trees import crr_lattice, rates
from trees.black_scholes import black, black_scholes

STEPS, DT = 240, 1 / 48
TIMES = DT * np.arange(1, STEPS + 1)


def curve(years):
    return np.exp(-(0.03 + 0.004 * years) * years)


DISCOUNTS = curve(TIMES)
TABLE = 8


@pytest.fixture(scope="module")
def tree():
    return jax.jit(rates.ho_lee_from_vols)(DISCOUNTS, DT, 0.01, pi=0.4)


def prices(tree, *instruments):
    """Padded to one size, so that one program serves every test."""
    flat = jax.tree.map(lambda *terms: np.concatenate([np.ravel(t) for t in terms]), *instruments)
    padded = jax.tree.map(lambda column: np.resize(column, TABLE), flat)
    return np.asarray(rates.price(tree, padded))[: len(flat.years)]


def test_linear_instruments_come_from_the_curve(tree):
    halves = curve(np.arange(1, 11) / 2)
    bond = halves[-1] + 0.025 * halves.sum()
    after_two = halves[-1] + 0.025 * halves[4:].sum()
    priced = prices(
        tree,
        rates.bond(3.0),
        rates.bond(5.0, 0.05),
        rates.bond_forward(5.0, expiry=2.0, coupon=0.05),
        rates.bond_forward(5.0, expiry=2.25, coupon=0.05),
        rates.bond_forward(5.0, expiry=2.0, coupon=0.05, strike=0.9),
        rates.swap(5.0, 0.05),
        rates.swap(5.0, 0.05, start=2.0, is_payer=False),
    )
    forwards = [after_two / curve(2), after_two / curve(2.25) - 0.0125, after_two - 0.9 * curve(2)]
    assert_allclose(priced, [curve(3), bond, *forwards, 1 - bond, after_two - curve(2)], atol=1e-13)


def test_parities(tree):
    cap, floor, swap, payer, receiver, forward_swap, call, put = prices(
        tree,
        rates.cap(5.0, 0.045, is_floor=np.array([False, True])),
        rates.swap(5.0, 0.045, start=0.25, frequency=4),
        rates.swaption(5.0, 0.05, expiry=1.0, is_payer=np.array([True, False])),
        rates.swap(5.0, 0.05, start=1.0),
        rates.bond_option(5.0, 0.85, expiry=2.0, is_call=np.array([True, False])),
    )
    assert min(cap, floor, payer, receiver, call, put) > 1e-3
    expected = [swap, forward_swap, curve(5) - 0.85 * curve(2)]
    assert_allclose([cap - floor, payer - receiver, call - put], expected, atol=1e-13)


def test_futures_price_of_example_13_9(tree):
    delta = float(rates.ho_lee_delta(0.01, DT, pi=0.4))

    def h(term):
        return 1 / (0.4 + 0.6 * delta**term)

    convexity = h(144) ** -96 * prod(h(144 + k) / h(k) for k in range(96))
    future = prices(tree, rates.bond_future(5.0, expiry=2.0))
    assert convexity < 0.9995
    assert future == pytest.approx(curve(5) / curve(2) * convexity, abs=1e-11)


def test_options_on_zeros_approach_the_continuous_model_on_and_between_levels(tree):
    expiry, years = np.array([2, 2.01, 1.37, 3]), np.array([5, 4.99, 4.37, 4.123])
    forward = curve(years) / curve(expiry)
    exact = curve(expiry) * jax.jit(black)(forward, forward, 0.01 * (years - expiry) * expiry**0.5)
    priced = prices(tree, rates.bond_option(years, forward, expiry=expiry), rates.bond(years, 0.06))
    assert_allclose(priced[:4], exact, rtol=5e-3)
    bonds = [curve(t) + 0.03 * curve(np.arange(t, 1e-9, -0.5)).sum() for t in years]
    assert_allclose(priced[4:], bonds, atol=1e-6)


def test_what_the_tree_cannot_price_is_nan(tree):
    unpriced = rates.bond(5.1), rates.bond(2.0, 0.05, frequency=5), rates.swap(2.1, 0.05)
    assert np.isnan(prices(tree, *unpriced, rates.bond_option(1.0, 0.9, expiry=2.0))).all()


def test_early_exercise_and_default_match_a_node_by_node_recursion(tree):
    discounts = np.asarray(jax.jit(jax.vmap(tree.discount))(np.arange(STEPS)))

    def back(n, later):
        return discounts[n, : n + 1] * (0.4 * later[1:] + 0.6 * later[:-1])

    def coupon(n):
        return 0.025 * (n % 24 == 0 and n > 0)

    def bond(rule=lambda n, value: value, survival=1.0, recovery=0.0):
        """Values after each level's coupon."""
        values = {STEPS: np.ones(STEPS + 1)}
        for n in reversed(range(STEPS)):
            later = survival * (values[n + 1] + coupon(n + 1)) + (1 - survival) * recovery
            values[n] = rule(n, back(n, later))
        return values

    plain = cache(bond)

    def option(sign, allowed):
        value = np.zeros(STEPS + 1)
        for n in reversed(range(STEPS)):
            value = back(n, value)
            if allowed(n):
                value = np.maximum(value, sign * (plain()[n] - 1 - 0.025 * (n % 24) / 24))
        return value[0]

    risky = {"survival": np.exp(-0.02 / 0.6 * DT), "recovery": 0.4}
    expected = [
        bond(lambda n, v: np.minimum(v, 1.01) if n >= 48 and n % 24 == 0 else v, **risky)[0][0],
        bond(lambda n, v: np.maximum(v, 1 + 0.025 * (n % 24) / 24) if n >= 48 else v)[0][0],
        bond(**risky)[0][0],
        option(-1, lambda n: n <= 96),
        option(1, lambda n: n in (24, 48, 60)),
        option(-1, lambda n: n >= 48 and n % 24 == 0),
        option(1, lambda n: n == 48),
    ]
    priced = prices(
        tree,
        rates.redeemable_bond(
            5.0, 0.05, first_exercise=1.0, strike=1.01, spread=0.02, recovery=0.4
        ),
        rates.redeemable_bond(5.0, 0.05, first_exercise=1.0, is_call=False, exercise="american"),
        rates.bond(5.0, 0.05, spread=0.02, recovery=0.4),
        rates.bond_option(5.0, 1.0, expiry=2.0, coupon=0.05, is_call=False, exercise="american"),
        rates.bond_option(5.0, 1.0, expiry=1.25, coupon=0.05, exercise="bermudan"),
        rates.swaption(5.0, 0.05, expiry=1.0, exercise="bermudan"),
        rates.swaption(5.0, 0.05, expiry=1.0, is_payer=False),
    )
    assert_allclose(priced, expected, atol=1e-13)


def test_bermudan_swaption_is_near_quantlibs_hull_white_without_reversion(tree):
    ql = pytest.importorskip("QuantLib")
    today, basis = ql.Date(15, 1, 2025), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    months = [today + ql.Period(m, ql.Months) for m in range(73)]
    handle = ql.YieldTermStructureHandle(
        ql.DiscountCurve(months, curve(np.arange(73) / 12).tolist(), basis)
    )
    index = ql.IborIndex(
        "six",
        ql.Period(6, ql.Months),
        0,
        ql.USDCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        basis,
        handle,
    )
    schedule = ql.Schedule(months[12:61:6])
    swap = ql.VanillaSwap(ql.Swap.Payer, 1.0, schedule, 0.055, basis, schedule, index, 0.0, basis)
    swaption = ql.Swaption(swap, ql.BermudanExercise(months[12:60:6]))
    swaption.setPricingEngine(
        ql.FdHullWhiteSwaptionEngine(ql.HullWhite(handle, 1e-4, 0.01), 200, 200)
    )
    ours = prices(tree, rates.swaption(5.0, 0.055, expiry=1.0, exercise="bermudan"))
    assert ours == pytest.approx(swaption.NPV(), rel=0.01)


def test_quoted_prices_match_quantlib_and_invert():
    ql = pytest.importorskip("QuantLib")
    knots = rates.DiscountCurve(TIMES, DISCOUNTS)

    @jax.jit
    def quote(instrument, vol, normal):
        price = rates.quoted_price(knots, instrument, vol, normal=normal, periods=20)
        implied = rates.quoted_vol(knots, instrument, price, normal=normal, periods=20)
        return price, implied, rates.at_the_money(knots, instrument, periods=20)

    annuity = curve(np.arange(3, 11) / 2).sum() / 2
    swap_rate = (curve(1) - curve(5)) / annuity
    for formula, vol, normal in (
        (ql.blackFormula, 0.3, False),
        (ql.bachelierBlackFormula, 0.01, True),
    ):
        cap = sum(
            formula(
                ql.Option.Call,
                0.04,
                4 * (curve(t) / curve(t + 0.25) - 1),
                vol * t**0.5,
                curve(t + 0.25) / 4,
            )
            for t in np.arange(1, 12) / 4
        )
        assert_allclose(quote(rates.cap(3.0, 0.04), vol, normal)[:2], [cap, vol], rtol=1e-10)
        receiver = formula(ql.Option.Put, 0.05, swap_rate, vol, annuity)
        swaption = rates.swaption(5.0, 0.05, expiry=1.0, is_payer=False)
        assert_allclose(quote(swaption, vol, normal), [receiver, vol, swap_rate], rtol=1e-10)
    forward = curve(5) / curve(1)
    put = ql.blackFormula(ql.Option.Put, 0.8, forward, 0.04, curve(1))
    option = rates.bond_option(5.0, 0.8, expiry=1.0, is_call=False)
    assert_allclose(quote(option, 0.04, False), [put, 0.04, forward], rtol=1e-10)
    for unquotable in (
        rates.cap(3.0, -0.01),
        rates.swaption(5.0, 0.05, expiry=1.0, exercise="bermudan"),
    ):
        assert np.isnan(quote(unquotable, 0.3, False)[0])


def test_debt_is_the_firm_less_a_call_on_it():
    firm = jax.jit(partial(crr_lattice, steps=400))(100.0, 2.0, 0.05, 0.3)
    debt, equity, discount = jax.jit(rates.defaultable_zero)(firm, 80.0)
    assert equity == pytest.approx(
        float(jax.jit(black_scholes)(100.0, 80.0, 2.0, 0.05, 0.3)), rel=1e-3
    )
    assert_allclose([debt + equity, discount], [100, debt / 80], rtol=1e-12)
