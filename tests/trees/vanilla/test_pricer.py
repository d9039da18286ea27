"""The default pricer, and above all its derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.devices import assert_lowers
from tests.trees.vanilla.oracle import QuantLibOption
from trees import Dividends, Status, american_implied_vol, option_price, tree_price

put = partial(option_price, is_call=False, is_american=True)


def truth(spot, vol=0.2):
    return QuantLibOption(spot, 100, 365, 0.05, vol, 0, is_call=False, is_american=True).greeks()


def test_grad_twice_gives_gamma_up_to_the_exercise_boundary(strict):
    spots = np.array([70.0, 80.5, 81.3, 83, 90, 100, 140])  # the boundary is at 80.9
    gamma = jax.jit(jax.vmap(jax.grad(jax.grad(lambda spot: put(spot, 100.0, 1.0, 0.05, 0.2)))))
    found = gamma(spots)
    assert_allclose(found, [truth(spot)[2] for spot in spots], rtol=2e-3, atol=1e-5)
    assert found[4] == pytest.approx(0.0313, abs=5e-5)


@pytest.mark.slow
def test_hessian_is_symmetric_and_has_vanna_and_volga():
    found = jax.jit(jax.hessian(lambda x: put(x[0], 100.0, 1.0, 0.05, x[1])))(np.array([95, 0.2]))
    _, vanna, _, volga, _ = (np.array(truth(95, 0.202)) - truth(95, 0.198)) / 0.004
    assert_allclose(found, found.T, rtol=1e-8)
    assert_allclose(found[0, 0], truth(95)[2], rtol=1e-3)
    assert_allclose([found[0, 1], found[1, 1]], [vanna, volga], rtol=0.1)


@pytest.mark.slow
def test_gradient_in_every_argument_is_finite_at_the_edges_and_right_inside():
    def price(x):
        return put(*x[:5], dividend_yield=x[5])

    rows = np.array(
        [
            [95, 100, 1, 0.05, 0.2, 0.01],
            [44, 50, 0.75, 0.06, 0, 0],
            [30, 37, 0, 0.05, 0.3, 0],
            [140, 0, 1, 0.02, 1.1, 0],
            [0, 120, 1, -0.07, 0.25, 0.05],
            [50, 260, 1 / 365, 0.025, 0.14, 0.01],
            [100, 100, 30, 0.1, 0.05, 0],
        ]
    )
    value, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(price)))(rows))
    assert np.isfinite(slopes).all()
    price, delta, _, vega, rho = QuantLibOption(
        95, 100, 365, 0.05, 0.2, 0.01, is_call=False, is_american=True
    ).greeks()
    assert_allclose([value[0], *slopes[0, [0, 4, 3]]], [price, delta, vega, rho], rtol=2e-3)
    assert_allclose((slopes * rows)[:, :2].sum(axis=1), value, atol=1e-9)  # Euler's theorem


@pytest.mark.slow
def test_error_falls_faster_than_one_over_steps_and_invalid_rows_are_nan():
    strikes = np.linspace(80, 125, 10)
    options = (
        QuantLibOption(100, k, 730, 0.07, 0.3, 0.01, is_call=False, is_american=True)
        for k in strikes
    )
    expected = [option.price() for option in options]
    errors = []
    for steps in (33, 257):
        vols = np.append(np.full(10, 0.3), [-0.3, np.nan])
        found = put(
            100.0, np.append(strikes, [90, 90]), 2.0, 0.07, vols, dividend_yield=0.01, steps=steps
        )
        assert np.isnan(found[10:]).all()
        errors.append(np.sqrt(np.mean((np.asarray(found)[:10] - expected) ** 2)))
    assert errors[1] < 3e-4
    assert errors[0] > 8**1.25 * errors[1]


@pytest.mark.slow
def test_two_exercise_boundaries_under_negative_rates():
    spots = np.array([30.0, 45, 60, 80, 100])
    terms = (spots, 100.0, 3.0, -0.012, 0.1), {"dividend_yield": -0.03}
    fine = partial(tree_price, tree="bbsr", steps=4000, is_call=False, is_american=True)
    expected = jax.jit(lambda: fine(*terms[0], **terms[1]))()
    assert expected[0] > 70 and expected[2] == pytest.approx(40)
    assert_allclose(put(*terms[0], **terms[1]), expected, atol=1e-3)


@pytest.mark.slow
def test_gamma_with_cash_dividends():
    dividends = Dividends(np.array([40, 131]) / 365, cash=2.0)
    terms = {"is_american": True, "is_call": np.array([True, False]), "dividends": dividends}

    def price(spot):
        return option_price(spot, 98.0, 180 / 365, 0.05, 0.3, **terms)

    found = jax.jit(jax.jacfwd(jax.jacfwd(price)))(100.0)
    for gamma, is_call in zip(found, (True, False), strict=True):
        option = QuantLibOption(100, 98, 180, 0.05, 0.3, 0, is_call=is_call, is_american=True)
        assert_allclose(gamma, option.with_dividends([40, 131], 2.0)[2], rtol=0.02)


def test_follows_float32_and_lowers_for_accelerators():
    arguments = [jnp.float32(x) for x in (90, 100, 1, 0.05, 0.2)]
    assert jax.eval_shape(jax.grad(put), *arguments).dtype == jnp.float32
    assert_lowers(put, *arguments)


def test_implied_vol_on_the_ten_step_tree_of_exercise_4_11():
    found = american_implied_vol(5.0, 90.0, 90.0, 1.0, 0.08, is_call=False, tree="crr", steps=10)
    assert_allclose(found.vol, 0.210759648676)


@pytest.mark.slow
def test_implied_vol_recovers_quantlibs_and_judges_hopeless_quotes():
    cases = [(100, 0.3), (82, 0.2), (140, 0.15), (60, 1.2), (100, 0.04)]
    prices = [truth(spot, vol)[0] for spot, vol in cases] + [30, 29, 101, np.nan]
    spots = np.array([spot for spot, _ in cases] + [70.0] * 4)
    vol, status = american_implied_vol(np.array(prices), spots, 100.0, 1.0, 0.05, is_call=False)
    assert_allclose(vol[:5], [vol for _, vol in cases], atol=2e-4)
    assert np.isnan(vol[5:]).all()
    assert status.tolist() == [Status.OK] * 5 + [
        Status.NOT_IDENTIFIABLE,
        Status.BELOW_LOWER_BOUND,
        Status.ABOVE_UPPER_BOUND,
        Status.INVALID_INPUT,
    ]


@pytest.mark.slow
def test_implied_vol_has_the_implicit_derivatives():
    price, delta, _, vega, _ = truth(95)

    def vol(price, spot):
        return american_implied_vol(price, spot, 100.0, 1.0, 0.05, is_call=False, steps=65).vol

    assert_allclose(jax.jit(jax.grad(vol, (0, 1)))(price, 95.0), [1 / vega, -delta / vega], 5e-3)
