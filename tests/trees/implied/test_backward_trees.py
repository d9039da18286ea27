import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trees import Status, black_scholes, crr_lattice, state_prices
from trees.contracts import value_vanilla
from trees.implied import (
    diagnose,
    european_prices,
    find_arbitrage,
    fitted_tree,
    local_volatilities,
    rubinstein_tree,
    van_der_hoek_tree,
)

backward = jax.jit(rubinstein_tree)
from_calls = jax.jit(van_der_hoek_tree)
health = jax.jit(diagnose)
NODES = np.array([78.27, 92.16, 108.51, 127.76])


def assert_triangle(actual, expected):
    for level, row in enumerate(expected):
        np.testing.assert_allclose(actual[level, : level + 1], row, atol=1e-4)


def test_van_der_hoek_and_elliott_example_12_2():
    tree = backward(NODES, np.array([0.1, 0.4, 0.3, 0.2]), 3.0, np.log(1.009234462))
    assert_triangle(tree.node_values, [[100], [90.9987, 109.6076], [85.4184, 98.2598, 120.233]])
    assert_triangle(tree.up_probabilities, [[0.5333], [0.5, 0.5625], [0.5714, 0.4286, 0.6667]])


def test_van_der_hoek_and_elliott_example_12_10():
    strikes, calls = np.array([18.0, 19, 20, 21]), np.array([2.27, 1.35, 0.63, 0.22])
    tree = from_calls(20.14, strikes, 1.0, np.log(1.0043), calls)
    nodes = [[20.14], [18.8649, 20.7649], [18.0706, 19.5798, 21.1969], [17.3009, 19, 20, 21.5366]]
    assert_triangle(tree.node_values, nodes)
    assert_triangle(tree.up_probabilities, [[0.6863], [0.5442, 0.7512], [0.4682, 0.6078, 0.7987]])
    report = health(tree, strikes, calls)
    np.testing.assert_allclose(
        report.density.probabilities, [0.076, 0.2009, 0.3113, 0.4118], atol=1e-4
    )
    np.testing.assert_allclose(report.errors, 0, atol=1e-12)


def test_uneven_strikes_and_a_yield_are_repriced():
    strikes = np.array([70.0, 95, 100, 135])
    calls = jax.jit(black_scholes)(100.0, strikes, 1.0, 0.05, 0.3, dividend_yield=0.02)
    tree = from_calls(100.0, strikes, 1.0, 0.05, calls, dividend_yield=0.02)
    report = health(tree, strikes, calls)
    np.testing.assert_allclose(report.errors, 0, atol=1e-12)
    assert tree.node_values[0, 0] == pytest.approx(100)
    assert report.status == Status.OK


@pytest.mark.parametrize(
    "calls",
    [
        [2.27, 1.5, 0.63, 0.22],
        [2.27, 1.35, 0.63, 0.7],
        [2.1, 1.35, 0.63, 0.22],
        [2.5, 1.35, 0.6, 0.2],
    ],
    ids=["butterfly", "rising", "below-intrinsic", "too-steep"],
)
def test_calls_that_allow_arbitrage_give_a_status(calls):
    strikes = np.array([18.0, 19, 20, 21])
    tree = from_calls(20.14, strikes, 1.0, np.log(1.0043), np.array(calls))
    assert health(tree, strikes, np.array(calls)).status == Status.ARBITRAGE


def test_crr_probabilities_give_back_the_crr_tree():
    @jax.jit
    def both():
        crr = crr_lattice(100.0, 1.0, 0.05, 0.2, steps=200)
        tree = rubinstein_tree(crr.nodes(200), state_prices(crr) * np.exp(0.05), 1.0, 0.05)
        return [value_vanilla(t, 105.0, is_call=False, is_american=True) for t in (crr, tree)]

    np.testing.assert_allclose(*both(), rtol=1e-11)


def test_empty_nodes_give_finite_prices_and_gradients():
    def price(probabilities):
        tree = rubinstein_tree(NODES, probabilities, 1.0, 0.05)
        return value_vanilla(tree, 100.0, is_call=False, is_american=True), tree.check()

    (value, status), gradient = jax.jit(jax.value_and_grad(price, has_aux=True))(
        np.array([0.0, 0.0, 1.0, 0.0])
    )
    assert (value, status) == (pytest.approx(0), Status.OK)
    assert np.isfinite(gradient).all()


def test_jackwerths_weights_move_the_paths_and_not_the_last_level():
    mass = np.array([0.1, 0.4, 0.3, 0.2])
    straight, bent = (backward(NODES, mass, 1.0, 0.03, weights=np.array([w])) for w in (0.5, 0.3))
    np.testing.assert_allclose(straight.node_values, backward(NODES, mass, 1.0, 0.03).node_values)
    # Equation 12.40 with W(1/3) = 0.2: 0.2 * 0.4 / (0.2 * 0.4 + 0.1).
    assert bent.up_probabilities[2, 0] == pytest.approx(4 / 9)
    np.testing.assert_allclose(state_prices(bent), mass * np.exp(-0.03))


def test_a_flat_fitted_tree_is_black_scholes():
    strikes = np.linspace(60, 160, 11)

    @jax.jit
    def measure(vols):
        tree = fitted_tree(100.0, 1.0, 0.05, vols, steps=400, dividend_yield=0.02)
        exact = black_scholes(100.0, strikes, 1.0, 0.05, 0.25, dividend_yield=0.02)
        return european_prices(tree, strikes) - exact, local_volatilities(tree), tree.check()

    errors, local_vols, _ = measure(np.full(7, 0.25))
    assert np.abs(errors).max() < 0.02
    np.testing.assert_allclose(local_vols[399, 170:230], 0.25, rtol=1e-6)
    skew = np.linspace(0.4, 0.1, 7)
    np.testing.assert_allclose(measure(skew)[1][399, 180:221:10], skew[1:6] - 0.0025, atol=1e-3)
    assert measure(-skew)[2] != Status.OK


@pytest.mark.parametrize(
    ("bids", "asks", "message"),
    [
        ([13, 7, 3], [13, 7, 3], "ok"),
        ([13, 9, 3], [13, 9, 3], "butterfly 90/100/110 is negative by 1"),
        ([12, 8, 2], [14, 10, 4], "ok"),
        ([13, 7, 8], [13, 7, 8], "the call at 110 exceeds that at 100 by 1"),
        ([9, 5, 3], [9.5, 5, 3], "strike 90 is below its lower bound by 0.5"),
        ([20, np.nan, 1], [20, np.nan, 1], "butterfly spot/90/110 is negative by 1"),
    ],
)
def test_arbitrage_names_its_strikes(bids, asks, message):
    found = jax.jit(find_arbitrage)(
        100.0, np.array([90.0, 100, 110]), 1.0, 0.0, np.array(bids, float), np.array(asks, float)
    )
    assert found.describe().removeprefix("arbitrage: ") == message


def test_a_call_and_a_put_that_break_parity_are_named():
    found = jax.jit(find_arbitrage)(
        100.0,
        jnp.array([100.0, 100]),
        1.0,
        0.0,
        jnp.array([8.0, 7]),
        is_call=np.array([True, False]),
    )
    assert found.describe() == "arbitrage: two quotes at strike 100 disagree by 1"
