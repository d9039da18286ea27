"""Examples are those of van der Hoek and Elliott (2006), with their misprints corrected."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from trees import rates

swap_curve = jax.jit(rates.swap_curve, static_argnames=("horizon", "method"))
SIX_MONTHS = 1 / (1 + 0.0495 / 2)
TABLE_13_1 = np.array([0.0503125, 0.051578320312, 0.054516527812, 0.0558, 0.0568])


@jax.jit
def bootstrapped(years, coupons, frequency, prices):
    flows = rates.bond_cash_flows(years, coupons, frequency=frequency, payments=10)
    curve = rates.bootstrap(flows, prices)
    return curve, flows.value(curve)


def test_bills_and_deposits():
    assert rates.bill_price(0.08, 90) == pytest.approx(0.98, abs=1e-12)
    quoted = np.array([0.0487, 0.0491, 0.04925, 0.0491, 0.0494, 0.0495])
    expected = [
        0.99595807017,
        0.99188309005,
        0.98783725381,
        0.98389688761,
        0.97983179554,
        0.97584776775,
    ]
    assert_allclose(
        jax.jit(rates.deposit_price)(quoted, np.arange(30, 181, 30)), expected, atol=1e-10
    )


def test_quarterly_rates_restated_as_semiannual():
    restated = jax.jit(rates.convert_rate)(np.array([0.05, 0.05125, 0.05415]), frequency=4, to=2)
    assert_allclose(restated, TABLE_13_1[:3], atol=1e-11)


def test_price_from_yield_with_a_stub_and_at_a_zero_yield():
    years, coupons = np.array([3, 5 + 1 / 6, 3, 3]), np.array([0.065, 0.075, 0.06, 0.06])
    prices = jax.jit(rates.price_from_yield)(years, coupons, np.array([0.0537, 0.05615, 0, 1e-6]))
    near_zero = sum(0.03 * (1 + 5e-7) ** -k for k in range(1, 7)) + (1 + 5e-7) ** -6
    assert_allclose(prices[:2], [1.0309292725, 1.1084154578], atol=1e-9)
    assert_allclose(prices[2:], [1.18, near_zero], atol=1e-14)


def test_example_13_1_with_padding():
    years, coupons = np.array([1.0, 2, 3, 3, 3]), np.array([0.06, 0.07, 0.08, 0.08, 0.08])
    curve, _ = bootstrapped(years, coupons, 1.0, np.array([0.9907, 1, 1.0262, 1.0262, 1.0262]))
    assert_allclose(
        curve.discounts, [0.93462264151, 0.87343590196] + [0.81625492271] * 3, atol=1e-10
    )


def test_bootstrap_reprices_bonds_with_gaps_stubs_and_negative_rates():
    random = np.random.default_rng(0)
    for _ in range(20):
        years, coupons = np.sort(random.uniform(0.1, 5, 5)), random.uniform(0, 0.05, 5)
        prices = random.uniform(0.95, 1.15, 5)
        assert_allclose(bootstrapped(years, coupons, 2.0, prices)[1], prices, atol=1e-12)


def test_bootstrap_is_nan_from_a_bond_cheaper_than_its_early_coupons():
    curve, _ = bootstrapped(np.arange(1.0, 6), np.full(5, 0.1), 1.0, np.array([1, 1, 0.15, 1, 1]))
    assert np.isnan(curve.discounts).tolist() == [False, False, True, True, True]


def test_quadratic_method_gives_table_13_1():
    curve = swap_curve(SIX_MONTHS, np.arange(1.0, 6), TABLE_13_1, horizon=5, method="quadratic")
    expected = [0.95151478576, 0.92699059064, 0.90309847833, 0.87640768536, 0.85050573043]
    expected += [0.8256833476, 0.8015854169, 0.77769409984, 0.75451486539]
    discounts = np.asarray(curve.discounts)
    assert_allclose(discounts[1:], expected, atol=1e-10)
    roots = [0.97422615445, 0.97044531288, 0.97081456134, 0.97019492052]
    assert_allclose(discounts[2::2] / discounts[1:-1:2], roots, atol=1e-10)


def test_linear_method_interpolates_swap_rates_and_stops_at_the_last():
    curve = swap_curve(SIX_MONTHS, np.array([1.0, 2, 4]), TABLE_13_1[:3], horizon=5)
    par = np.asarray(jax.jit(lambda c: c.par_rate(10))(curve))
    assert_allclose(par[1:8], np.interp(np.arange(2, 9) / 2, [1, 2, 4], TABLE_13_1[:3]), atol=1e-14)
    assert np.isnan(par[8:]).all()


def test_interpolation_and_credit_spreads_of_section_13_2():
    swaps = np.array([0.05041, 0.05272, 0.05487, 0.056, 0.057])  # the last two are not the book's
    base = swap_curve(SIX_MONTHS, np.arange(1.0, 6), swaps, horizon=5, method="quadratic")

    @jax.jit
    def spreads(base):
        years, coupons = jnp.array([3.0, 4.75]), jnp.array([0.065, 0.075])
        flows = rates.bond_cash_flows(years, coupons, payments=10)
        prices = rates.price_from_yield(years, coupons, jnp.array([0.0537, 0.06]))
        credit = rates.credit_curve(base, flows, prices)
        between = base.discount(jnp.array([7, 10, 13, 16, 31]) / 6)
        return between, credit.slopes, flows.value(credit) - prices, credit.swap_spread(10)

    between, slopes, errors, swap_spreads = map(np.asarray, spreads(base))
    assert_allclose(
        between, [0.94283431579, 0.91753026452, 0.89227000318, 0.86647082082, np.nan], atol=1e-10
    )
    assert slopes[0] == pytest.approx(-0.00095137543875, abs=1e-11)
    assert_allclose(errors, 0, atol=1e-14)
    assert swap_spreads[5] == pytest.approx(0.0537 - 0.05487, abs=5e-5)


@pytest.mark.parametrize(
    ("curve", "forward"),
    [
        (
            rates.NelsonSiegelCurve(0.05, -0.02, 0.01, 0.4),
            lambda t: 0.05 + (-0.02 + 0.01 * t) * np.exp(-0.4 * t),
        ),
        (
            rates.HullWhiteCurve(0.09, -0.05, 0.1),
            lambda t: 0.09 * np.exp(-0.1 * t) - 0.05 * np.exp(-0.2 * t),
        ),
    ],
)
def test_families_integrate_their_forward_rates(curve, forward):
    years = np.array([0.0, 0.3, 7.0])
    forwards, zeros = jax.jit(lambda c: (c.forward_rate(years), c.zero_rate(years)))(curve)
    assert_allclose(forwards, forward(years), atol=1e-14)
    assert_allclose(
        zeros, [forward(0)] + [quad(forward, 0, t)[0] / t for t in years[1:]], atol=1e-13
    )


def test_spline_pieces_are_the_same_function():
    curve = rates.SplineCurve(
        np.array([-0.05, 1e-3, -1e-4, 2e-4, -3e-4]), np.array([1.0, 3.0]), 5.0
    )
    years = np.array([0.5, 2.0, 4.0, 5.1])
    discounts, pieces = jax.jit(lambda c: (c.discount(years), c.pieces()))(curve)
    expected = [
        np.polyval(piece[::-1], t) for piece, t in zip(np.asarray(pieces), years, strict=False)
    ]
    assert_allclose(discounts, [*expected, np.nan], atol=1e-14)


def test_cash_flows_that_do_not_fit_are_nan_not_dropped():
    flows = jax.jit(partial(rates.bond_cash_flows, payments=4))(np.array([2.0, 2.5]), 0.05)
    assert np.isnan(flows.amounts).any(axis=1).tolist() == [False, True]
