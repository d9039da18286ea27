"""The named trees, against van der Hoek and Elliott (2006) and QuantLib."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trees
from tests.trees.vanilla.oracle import QuantLibOption
from trees import ConstantLattice, Dividends, Status, binomial_formula, black_scholes, tree_price
from trees.contracts import value_vanilla


def test_crr_parameters_of_example_7_2():
    tree = jax.jit(partial(trees.crr_lattice, steps=10))(100.0, 1.0, 0.1, 0.15)
    assert_allclose(tree.nodes(1)[:2], [95.3673256238, 104.857716567])
    assert_allclose(tree.up_probability(0), 0.59404202824)
    assert_allclose(tree.discount(0), 1 / 1.01005016708)


def test_ten_step_prices_of_example_7_2_and_section_9_1():
    price = jax.jit(partial(tree_price, 100.0, 100.0, 1.0, 0.1, 0.15, steps=10))
    found = price(is_call=np.array([True, False, False]), is_american=np.array([0, 0, 1]) > 0)
    assert_allclose(found, [11.5071272633, 1.99086906692, 3.07621086349])


def test_proportional_dividends_of_example_10_3():
    @jax.jit
    def prices():
        dividends = Dividends(jnp.array([1.0, 3.0]), fraction=jnp.array([0.05, 0.06]))
        tree = ConstantLattice.from_factors(80.0, 1.5, 0.5, 1.1, steps=3, dividends=dividends)
        return value_vanilla(tree, 60.0, is_american=jnp.array([False, True]))

    assert_allclose(prices(), [36.0027047333, 37.4324267468])


@pytest.mark.parametrize(
    "cash, european, american",
    [([1.0, 0.0], 45.6717833425, 45.6717833425), ([10.0, 10.0], 31.7576879767, 32.7222499787)],
)
def test_cash_dividends_of_examples_10_7_and_10_8(cash, european, american):
    assert_allclose(_with_cash(np.array(cash)), [european, american])


@jax.jit
def _with_cash(cash):
    dividends, styles = Dividends(jnp.array([2.0, 4.0]), cash), jnp.array([False, True])
    return tree_price(100.0, 80.0, 4.0, 0.1, 0.15, steps=4, dividends=dividends, is_american=styles)


def test_stock_with_a_yield_and_both_kinds_of_dividend_earns_the_rate(strict):
    dividends = Dividends(np.array([0.5, 0.75, 1.5]), np.array([0, 3.0, 9]), np.array([0.1, 0, 0]))

    @jax.jit
    def mean_price():
        tree = trees.tian_lattice(
            100.0, 1.0, 0.05, 0.3, steps=7, dividend_yield=0.02, dividends=dividends
        )
        return tree.nodes(0)[0], trees.roll_back(tree, tree.nodes(7))[0] * np.exp(0.05)

    assert_allclose(mean_price(), [100, 90 * np.exp(0.03) - 3 * np.exp(0.03 * 0.25)])


@pytest.mark.parametrize(
    "tree, theirs", [("jarrow-rudd", "jr"), ("tian", "tian"), ("leisen-reimer", "lr")]
)
def test_matches_quantlib_step_for_step(tree, theirs):
    option = QuantLibOption(100, 105, 365, 0.06, 0.3, 0.02, is_call=False, is_american=True)
    price = partial(tree_price, tree=tree, steps=51, dividend_yield=0.02, is_call=False)
    found = jax.jit(price)(100.0, 105.0, 1.0, 0.06, 0.3, is_american=True)
    assert_allclose(found, option.on_tree(theirs, 51), rtol=1e-10)


def test_closed_form_equals_induction_from_worthless_to_certain_exercise(strict):
    strikes, calls = np.array([1.0, 90, 100, 130, 1e5] * 2), np.arange(10) < 5

    @jax.jit
    def both():
        tree = trees.crr_lattice(jnp.full(10, 100.0), 2.0, 0.04, 0.3, steps=40, dividend_yield=0.01)
        return [f(tree, strikes, is_call=calls) for f in (binomial_formula, value_vanilla)]

    assert_allclose(*both(), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("tree, order", [("leisen-reimer", 2), ("bbsr", 2)])
def test_order_of_convergence(tree, order):
    @jax.jit
    def errors():
        market = 100.0, 100.0, 1.0, 0.05, 0.25
        return [tree_price(*market, tree=tree, steps=n) - black_scholes(*market) for n in (24, 96)]

    coarse, fine = errors()
    assert np.log(abs(coarse / fine)) / np.log(4) == pytest.approx(order, abs=0.3)


def test_crr_is_sound_from_the_steps_that_it_says_it_needs():
    vols = np.array([0.0158, 0.016])

    @jax.jit
    def outcome():
        tree = trees.crr_lattice(80.0, 1.0, 0.12, vols, steps=57)
        return trees.crr_steps_needed(1.0, 0.12, vols), tree.check()

    needed, status = outcome()
    assert needed.tolist() == [58, 57]
    assert status.tolist() == [Status.BAD_PROBABILITY, Status.OK]


@pytest.mark.slow
def test_leisen_reimer_survives_a_far_strike_on_the_last_day():
    price = partial(tree_price, tree="leisen-reimer", steps=51, dividend_yield=0.01, is_call=False)
    value, slopes = jax.jit(jax.value_and_grad(price, (0, 4)))(50.0, 260.0, 1 / 365, 0.025, 0.14)
    assert_allclose([value, *slopes], [209.9835622, -np.exp(-0.01 / 365), 0], atol=1e-6)


@pytest.mark.parametrize("options", [{"tree": "cox", "steps": 5}, {"steps": 0}])
def test_refuses_a_tree_that_cannot_be(options):
    with pytest.raises(ValueError, match="must be"):
        tree_price(100.0, 100.0, 1.0, 0.05, 0.2, **options)
