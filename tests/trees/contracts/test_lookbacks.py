import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts import quantlib as oracle
from tests.trees.contracts.quantlib import ql
from tests.trees.contracts.textbook import (
    autodiff_greeks,
    compiled,
    every_path,
    four_steps,
    reference,
    uneven,
)
from trees import black_scholes, crr_lattice
from trees.contracts import (
    ladder_price,
    lookback_price,
    value_ladder,
    value_lookback,
    value_path_claim,
)

BOTH = np.array([True, False])


def test_examples_8_2_and_8_3_and_exercise_8_8(strict):
    def work():
        tree, kinds = four_steps(), {"is_floating": BOTH[:, None], "is_call": BOTH}
        return (
            value_lookback(tree, 100.0, continuous=False, **kinds),
            value_ladder(tree, 100.0, rungs=np.array([120.0, np.nan, 110, 130]), continuous=False),
        )

    lookbacks, ladder = compiled(work)
    assert_allclose(lookbacks, [[13.7581867759, 9.6588535522], [14.5359111021, 8.88112922592]])
    assert ladder == pytest.approx(13.9518434526)


def test_the_running_extreme_is_exact_on_uneven_nodes():
    tree, rungs = uneven(), np.array([93.0, 85.0, 72.0])

    def lookback(path):
        return path.max(axis=0).clip(min=104) - path[-1]

    def ladder(path):
        lowest = sum(
            (path.min(axis=0) <= rung) * gap for rung, gap in zip(rungs, (7, 8, 13), strict=True)
        )
        return (100 - path[-1]).clip(min=lowest)

    put = {"is_call": False, "is_american": BOTH, "continuous": False}
    by_state, by_path = compiled(
        lambda: (
            [
                value_lookback(tree, is_floating=True, running_extreme=104.0, **put),
                value_ladder(tree, 100.0, rungs=rungs, **put),
            ],
            [value_path_claim(tree, payoff, is_american=BOTH) for payoff in (lookback, ladder)],
        )
    )
    assert_allclose(by_state, by_path)
    paths, weights = every_path(tree)
    assert by_path[0][0] > by_path[0][1] == pytest.approx(weights @ lookback(paths.T))


def test_a_long_crr_tree_is_exact_too():
    """The floating put on a CRR tree depends only on the steps below the maximum."""
    steps, up, growth = 80, np.exp(0.2 / np.sqrt(80)), np.exp(0.05 / 80)
    rise = (growth - 1 / up) / (up - 1 / up) * up / growth
    values = up ** np.arange(steps + 1) - 1
    for _ in range(steps):
        values = rise * np.append(values[0], values[:-2]) + (1 - rise) * values[1:]
    put = {"is_floating": True, "is_call": False, "continuous": False}
    found = compiled(lambda: value_lookback(crr_lattice(100.0, 1.0, 0.05, 0.2, steps=steps), **put))
    assert found == pytest.approx(100 * values[0])


def test_reference_tables(shared):
    fixed, floating = (reference(shared, f"lookback_{kind}") for kind in ("fixed", "floating"))
    row = {name: np.concatenate([fixed[name], floating[name]]) for name in fixed}
    market = {"spot": row["spot"], "years": row["t"], "rate": row["r"], "vol": row["vol"]}
    terms = {name: row[name] for name in ("strike", "running_extreme", "is_call")}
    market["dividend_yield"], terms["is_floating"] = row["q"], row["strike"] == 0
    assert_allclose(compiled(lambda: lookback_price(**market, **terms)), row["value"], atol=1e-4)
    tree = jax.jit(lambda m, t: value_lookback(crr_lattice(**m, steps=200), **t))(market, terms)
    assert_allclose(tree, row["value"], rtol=0.005)


def test_greeks_match_quantlib_and_pass_smoothly_through_zero_carry():
    book = oracle.random_book()
    book["is_floating"] = np.arange(40) % 2 == 0
    book["running_extreme"] = np.where(book["is_floating"] == book["is_call"], 97.0, 104.0)
    book["dividend_yield"][:8] = book["rate"][:8]

    def quantlib(row):
        if abs(row["rate"] - row["dividend_yield"]) < 1e-4:  # QuantLib divides by the carry
            shifts = (row | {"dividend_yield": row["dividend_yield"] + x} for x in (3e-4, -3e-4))
            return np.mean([quantlib(shifted) for shifted in shifts])
        if row["is_floating"]:
            payoff = ql.FloatingTypePayoff(oracle.side(row["is_call"]))
            option = ql.ContinuousFloatingLookbackOption(
                row["running_extreme"], payoff, oracle.expiry(row)
            )
            return oracle.price(option, ql.AnalyticContinuousFloatingLookbackEngine, row)
        option = ql.ContinuousFixedLookbackOption(
            row["running_extreme"], oracle.payoff(row), oracle.expiry(row)
        )
        return oracle.price(option, ql.AnalyticContinuousFixedLookbackEngine, row)

    expected = oracle.bumped_greeks(quantlib, book)
    assert_allclose(autodiff_greeks(lookback_price, book), expected, rtol=1e-4, atol=1e-5)


def test_a_lookback_without_variance():
    years, vol = np.array([0.0, 1, 1]), np.array([0.2, 0, 1e-5])
    found = compiled(lambda: lookback_price(100.0, 95.0, years, 0.05, vol, running_extreme=102.0))
    assert_allclose(found, [7, *[100 - 95 * np.exp(-0.05)] * 2], atol=1e-6)


@pytest.mark.slow
def test_the_ladder_formula_is_the_lattices_limit():
    market = {"spot": 100.0, "years": 1.0, "rate": 0.05, "vol": 0.25, "dividend_yield": 0.02}
    terms = {"strike": 100.0, "rungs": np.array([85.0, 110.0, 93.0, 125.0]), "is_call": BOTH}

    def work():
        tree = crr_lattice(**market, steps=300)
        seasoned = np.array([[100.0, 100.0], [130.0, 80.0]])
        return (
            ladder_price(**market, **terms, running_extreme=seasoned),
            value_ladder(tree, **terms, is_american=BOTH[:, None]),
            black_scholes(**market, strike=np.array([125.0, 85.0]), is_call=BOTH),
        )

    (fresh, seasoned), (american, european), locked = compiled(work)
    assert_allclose(european, fresh, atol=0.01)
    assert (american > european).all()
    assert_allclose(seasoned, locked + np.array([25, 15]) * np.exp(-0.05))
