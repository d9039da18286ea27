import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled, three_steps, uneven
from trees import Dividends, StoredLattice
from trees.contracts import hedge_ledger, replicate, value_claim, value_vanilla


@pytest.mark.parametrize(
    ("up", "down", "shares", "cash"), [(7, 2, 2.25, -7.2), (2, 7, -2.25, 15.3)]
)
def test_one_step_hedges_of_section_2_1(up, down, shares, cash):
    def work():
        tree = StoredLattice.from_nodes(jnp.array([[5, 5], [40 / 9, 20 / 3]]), discount=0.9)
        values = value_claim(tree, lambda price: jnp.where(price > 5, up, down), history=True)
        return values[0, 0], replicate(tree, values)

    value, hedge = compiled(work)
    assert_allclose([value, hedge.shares[0, 0], hedge.cash[0, 0]], [4.05, shares, cash])


def test_tables_5_1_to_5_4(strict):
    def work():
        tree, moves = three_steps(), np.array([[1, 0, 1], [0, 1, 0], [1, 1, 1]]).T
        values = value_vanilla(tree, 80.0, history=True)
        return replicate(tree, values), hedge_ledger(tree, values, moves)

    hedge, ledger = compiled(work)
    live = np.tril_indices(3)
    assert_allclose(hedge.shares[live], [0.719008, 0.136364, 0.848485, 0, 0.166667, 1], atol=1e-6)
    assert_allclose(
        hedge.cash[live], [-23.44102, -2.47934, -41.32231, 0, -4.54545, -72.72727], atol=1e-5
    )
    assert 36 - ledger.value[0, 0] == pytest.approx(1.9203606311)
    trades = [
        [-57.52066, -15.53719, 40.90909, 15],
        [-57.52066, 23.30579, -1.81818, 5],
        [-57.52066, -15.53719, -27.27273, 270],
    ]
    balances = [
        [-23.44102, -41.32231, -4.54545, 10],
        [-23.44102, -2.47934, -4.54545, 0],
        [-23.44102, -41.32231, -72.72727, 190],
    ]
    assert_allclose([ledger.trade.T, ledger.cash.T], [trades, balances], atol=1e-5)


@pytest.mark.parametrize(
    ("build", "cash_dividends"),
    [
        (lambda: uneven(3), False),
        (lambda: three_steps(foreign_gross_rate=1.04), False),
        (lambda: three_steps(dividends=Dividends(jnp.array([2.0]), cash=6.0)), True),
    ],
)
def test_every_path_ends_at_the_payoff(build, cash_dividends):
    moves = np.array(list(itertools.product((0, 1), repeat=3))).T

    def work():
        tree = build()
        values = value_vanilla(tree, 95.0, history=True)
        return hedge_ledger(tree, values, moves, cash_dividends=cash_dividends)

    ledger = compiled(work)
    assert_allclose(ledger.cash[-1], np.maximum(ledger.price[-1] - 95, 0), atol=1e-11)
    if cash_dividends:
        assert_allclose(ledger.income[1:], ledger.shares[:-1] * [[0], [6], [0]], atol=1e-11)


def test_a_currency_hedge_allows_for_foreign_interest_and_a_put_shows_its_surplus():
    def work():
        tree = three_steps(foreign_gross_rate=1.04)
        values = value_vanilla(tree, 80.0, is_call=False, is_american=True, history=True)
        return values, replicate(tree, values)

    values, hedge = compiled(work)
    assert hedge.shares[0, 0] == pytest.approx((values[1, 1] - values[1, 0]) / (1.04 * 80))
    assert hedge.surplus[2, 0] == pytest.approx(60 - (80 / 1.1 - 20 / 1.04))
    assert hedge.surplus[0, 0] == pytest.approx(0, abs=1e-12)
