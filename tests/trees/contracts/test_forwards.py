import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled, three_steps
from trees import StoredLattice
from trees.contracts import (
    along_path,
    forward_prices,
    futures_prices,
    margin_account,
    value_forward,
)


def test_the_currency_forward_of_example_1_3():
    def work():
        tree = StoredLattice.from_nodes(np.array([[0.7495] * 2, [0.7395, 0.7595]]), discount=1.0)
        return 1e6 * value_forward(tree, 0.7495, history=True)

    values = compiled(work)
    assert_allclose([values[0, 0], *values[1]], [0, -10000, 10000], atol=1e-6)


def test_futures_equal_forwards_under_known_rates(strict):
    def work():
        tree = three_steps(foreign_gross_rate=1.04)
        return forward_prices(tree), along_path(futures_prices(tree), np.array([1, 0, 1]))

    forwards, futures = compiled(work)
    assert_allclose(futures, np.array([80, 120, 60, 90]) * (1.1 / 1.04) ** np.array([3, 2, 1, 0]))
    assert_allclose(forwards[[0, 1, 2, 3], [0, 1, 1, 2]], futures)


def test_futures_exceed_forwards_when_rates_rise_with_the_price():
    def work():
        nodes = np.array([[100.0, 0, 0], [90, 115, 0], [80, 100, 135]])
        tree = StoredLattice.from_nodes(nodes, discount=np.array([[0.98, 1, 1], [0.99, 0.94, 1]]))
        forward = forward_prices(tree)[0, 0]
        return forward, futures_prices(tree)[0, 0], value_forward(tree, forward)

    forward, future, value = compiled(work)
    up = (100 / 0.98 - 90) / 25
    assert future == pytest.approx(up * 115 / 0.94 + (1 - up) * 90 / 0.99)
    assert future > forward
    assert value == pytest.approx(0, abs=1e-12)


def test_the_margin_account_of_example_6_4():
    """The book's futures prices are lost. These are the ones that its balances imply."""
    futures = 107.12 + np.cumsum([0, 190.03 - 205, 206.08 - 190.03 * 1.03])
    path, rates = np.append(futures, 115), np.array([1.025, 1.03, 1.025])
    account = compiled(lambda: margin_account(path, rates, initial=200.0))
    assert_allclose(account.balance, [200, 190.03, 206.08, 223.7329])


def test_a_margin_call_is_met_or_closes_the_position(strict):
    path, top_up = np.array([100.0, 103, 101, 90]), np.array([True, False])
    terms = {"initial": 10.0, "maintenance": 6.0, "position": -2.0, "top_up": top_up}
    account = compiled(lambda: margin_account(path, 1.0, **terms))
    assert account.balance.T.tolist() == [[10, 10, 14, 36], [10, 4, 4, 4]]
    assert account.deposit[1].tolist() == [6, 0]
    assert account.is_open[-1].tolist() == [True, False]
