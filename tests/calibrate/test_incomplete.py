import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from calibrate.incomplete import bounds_with_costs, check_market, price_bounds
from trees import Status, StoredLattice

THREE_STATES = np.array([[1.01, 85], [1.01, 80], [1.01, 75]])


def test_bounds_of_section_b_2():
    bounds = price_bounds(THREE_STATES, [1, 80], [7, 2, 0])
    assert_allclose([bounds.bid, bounds.ask], [2.77227722772, 4.0198019802])
    assert_allclose(bounds.ask_portfolio, [-51.9801980198, 0.7])
    assert_allclose(bounds.bid_portfolio, [-77.2277227723, 1])
    assert bounds.status is Status.OK and not bounds.is_attainable


def test_a_traded_call_completes_the_market():
    payoffs, prices = np.column_stack([THREE_STATES, [5, 0, 0]]), [1, 80, 2]
    market, bounds = check_market(payoffs, prices), price_bounds(payoffs, prices, [7, 2, 0])
    assert market.is_complete and market.is_arbitrage_free and bounds.is_attainable
    assert_allclose(bounds.ask_portfolio, [-29.702970297, 0.4, 0.6])
    assert_allclose([bounds.bid, bounds.ask, market.state_prices @ [7, 2, 0]], 3.49702970297)


@pytest.mark.parametrize(("claim", "bid", "ask"), [([1, 0, 0], 0, 0.5), ([1, 0, 1], 0.25, 1)])
def test_trinomial_bounds_of_section_b_6(claim, bid, ask):
    bounds = price_bounds([[1.05, 120], [1.05, 110], [1.05, 90]], [1, 100], claim)
    assert_allclose(1.05 * np.array([bounds.bid, bounds.ask]), [bid, ask], atol=1e-12)
    assert_allclose(1.05 * bounds.ask_state_prices, [0.5, 0, 0.5], atol=1e-12)
    assert_allclose(1.05 * bounds.bid_state_prices, [0, 0.75, 0.25], atol=1e-12)


def test_without_a_riskless_asset_a_claim_may_have_no_cover():
    """Example B.18 and Remark B.19."""
    payoffs = np.array([[1, 1], [-1, -1], [0, 3]])
    bounds = price_bounds(payoffs, [0, 1], [1, 1, 0])
    assert (bounds.ask, bounds.status) == (np.inf, Status.NO_SOLUTION)
    with_cash = check_market(np.column_stack([payoffs, np.ones(3)]), [0, 1, 1])
    assert_allclose(with_cash.state_prices, 1 / 3)


@pytest.mark.parametrize(
    ("down", "growth", "cash", "payoff"),
    [(17 / 3, 10 / 9, -5, [10 / 9, 1 / 9]), (40 / 9, 4 / 3, 5, [0, 20 / 9])],
)
def test_the_arbitrages_of_examples_2_9_and_2_20(down, growth, cash, payoff):
    payoffs, prices = np.array([[growth, 20 / 3], [growth, down]]), np.array([1, 5])
    market = check_market(payoffs, prices)
    assert not market.is_arbitrage_free and market.state_prices is None
    holdings = market.arbitrage / abs(market.arbitrage[1])
    assert_allclose(holdings, [cash, -cash / 5], atol=1e-8)
    assert_allclose(payoffs @ holdings, payoff, atol=1e-8)
    assert price_bounds(payoffs, prices, [1, 0]).status is Status.ARBITRAGE


def test_bounds_bracket_every_fair_price_whatever_the_units():
    random = np.random.default_rng(0)
    for _ in range(10):
        payoffs = np.column_stack([np.ones(8), random.normal(size=(8, 3))]) * [1, 1e-6, 1e7, 30]
        fair, claim = random.dirichlet(np.ones(8)), 1e5 * random.normal(size=8)
        bounds = price_bounds(payoffs, fair @ payoffs, claim)
        assert bounds.status is Status.OK and bounds.bid < fair @ claim < bounds.ask
        assert (payoffs @ bounds.ask_portfolio >= claim - 1e-3).all()
        assert bounds.ask_state_prices @ claim == pytest.approx(bounds.ask)


@pytest.mark.parametrize(
    ("payoffs", "claim", "message"),
    [
        (THREE_STATES.T, [1, 0], "state, asset"),
        (THREE_STATES, [1, 0], "3 states"),
        (THREE_STATES, [1, np.nan, 0], r"finite at \[1\]"),
    ],
)
def test_bad_shapes_and_numbers_are_named(payoffs, claim, message):
    with pytest.raises(ValueError, match=message):
        price_bounds(payoffs, [1, 80], claim)


def tree(steps=3, growth=1.1):
    level, node = np.indices((steps + 1, steps + 1))
    chance = np.full((steps, 1), growth - 0.5)
    return StoredLattice(
        80 * 1.5**node * 0.5 ** (level - node), chance, 0 * chance + 1 / 1.1, np.array(1.0)
    )


def call(price):
    return np.maximum(price - 80, 0)


def test_without_costs_both_bounds_are_the_tree_price():
    bounds = bounds_with_costs(tree(), call, cost=0.0)
    assert_allclose([bounds.bid, bounds.ask], 34.0796393689)
    assert bounds.seller.shares[0][0] == pytest.approx(0.719008264463)
    paying = bounds_with_costs(tree(growth=1.05), call, cost=0.0)
    assert paying.ask == pytest.approx((190 * 0.55**3 + 30 * 0.55**2 * 0.45) / 1.1**3)


@pytest.mark.parametrize("charge_ends", [False, True])
def test_the_hedges_survive_their_costs_on_every_path(charge_ends):
    bounds = bounds_with_costs(tree(), call, cost=0.02, charge_ends=charge_ends)
    assert bounds.bid < 34 and bounds.ask > 34.2
    for sign, premium, hedge in ((1, bounds.ask, bounds.seller), (-1, bounds.bid, bounds.buyer)):
        left = []
        for moves in itertools.product((0, 1), repeat=3):
            cash, held, price, state = sign * premium / 1.1, 0.0, 80.0, 0
            for step, move in enumerate([*moves, None]):
                wanted = 0.0 if move is None else hedge.shares[step][state]
                fee = 0.02 * (charge_ends or 0 < step < 3)
                cash = 1.1 * cash - price * (wanted - held + fee * abs(wanted - held))
                if move is not None:
                    held, price, state = wanted, price * (0.5 + move), 2 * state + move
            left.append(cash - sign * call(price))
        assert min(left) == pytest.approx(0, abs=1e-6)


def test_two_steps_match_boyle_and_vorst():
    """For a call the cheapest cover replicates, buying after a rise and selling after a fall."""
    bounds = bounds_with_costs(tree(2), call, cost=0.01)
    shares, cash = 100 / 120, -50 / 1.1
    after_rise = cash + shares * 120 * 1.01
    first = after_rise / (120 * 1.01 - 40 * 0.99)
    assert bounds.ask == pytest.approx(first * (80 - 40 * 0.99 / 1.1))


def test_limits_and_arbitrage_under_costs():
    assert bounds_with_costs(tree(), call, cost=0.0).status is Status.OK
    rigged = StoredLattice.from_nodes(np.array([[5.0, 5], [6, 7]]), discount=1.0)
    assert bounds_with_costs(rigged, call, cost=0.01).status is Status.ARBITRAGE
    with pytest.raises(ValueError, match="limit is 14"):
        bounds_with_costs(tree(15), call, cost=0.01)
    with pytest.raises(ValueError, match="decimal share"):
        bounds_with_costs(tree(), call, cost=2)
