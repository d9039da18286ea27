"""Chapter 9 of van der Hoek and Elliott (2006): S = K = 100, r = 10%, vol 15%, one year."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trees
from trees.contracts import value_vanilla

MARKET = {"spot": 100.0, "strike": 100.0, "years": 1.0, "rate": 0.1, "vol": 0.15}
BOTH = np.array([True, False])
ten_steps = jax.jit(partial(trees.tree_price, steps=10))


def test_black_scholes_by_autodiff(strict):
    found = jax.jit(partial(trees.greeks, trees.option_price))(**MARKET, is_call=BOTH)
    expected = trees.Greeks(
        price=[11.6691284883, 2.15287029188],
        delta=[0.770855339719, -0.229144660281],
        gamma=[0.020200994229] * 2,
        theta=[-8.81425239912, 0.234121781237],
        vega=[30.3014913435] * 2,
        rho=[65.4164054836, -25.06733632],
    )
    assert_allclose(found, expected)


def test_bumps():
    found = trees.bump_greeks(ten_steps, **MARKET, is_call=BOTH)
    assert_allclose(found.delta, [0.76732987755, -0.23267012245])
    assert_allclose(found.gamma, 0.185978321545)  # the book's warning: the truth is 0.0202
    assert_allclose(found.vega, 29.3788182649)
    assert_allclose(found.rho, [65.2091008189, -25.2761490546])  # misprinted, 1.5875 too high


def test_in_the_tree():
    @jax.jit
    def found():
        tree = trees.crr_lattice(100.0, 1.0, 0.1, 0.15, steps=10)
        return trees.in_tree_greeks(tree, value_vanilla(tree, 100.0, is_call=BOTH, history=True))

    delta, gamma, theta = found()
    assert_allclose(delta[0], 0.76732987755)
    assert_allclose(gamma, 0.0230283787412)  # misprinted as 0.02336
    assert_allclose(theta, [-9.06428447811, 0.0751796972317])


def test_in_tree_theta_allows_for_a_tree_that_drifts():
    @jax.jit
    def theta():
        tree = trees.jarrow_rudd_lattice(100.0, 1.0, 0.1, 0.15, steps=200)
        return trees.in_tree_greeks(tree, value_vanilla(tree, 100.0, history=True)).theta

    assert theta() == pytest.approx(-8.814, abs=0.03)


def test_extended_tree():
    def call(spot):
        return ten_steps(**MARKET | {"spot": float(spot)}, is_call=BOTH)[0]

    up = np.exp(0.15 * 0.1**0.5)
    found = trees.extended_tree_greeks(call, 100.0, up=up, down=1 / up)
    assert_allclose(found, [0.771737435564, 0.0195744614754])


def test_theta_brings_dividends_nearer_too():
    dividends = trees.Dividends(np.array([0.5]), cash=5.0)
    found = jax.jit(partial(trees.greeks, trees.option_price))(**MARKET, dividends=dividends)
    risky = 100 - 5 * np.exp(-0.05)
    rest = 0.1 * 100 * found.delta + 0.15**2 * risky**2 * found.gamma / 2
    assert_allclose(found.theta + rest, 0.1 * found.price)


def test_names_a_missing_argument():
    with pytest.raises(TypeError, match="vol"):
        trees.greeks(trees.black_scholes, spot=1.0, strike=1.0, years=1.0, rate=0.0)
