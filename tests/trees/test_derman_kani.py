import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.trees.plain_derman_kani import plain_tree
from trees import Status, state_prices
from trees.implied.derman_kani import barle_cakici, derman_kani
from trees.implied.interval import interval_tree
from trees.smiles import LinearSmile

build = jax.jit(derman_kani, static_argnames=("steps", "option_inputs", "override"))
build_pair = jax.jit(interval_tree, static_argnames="steps")
PAPER = (
    6494.47,
    43 / 365,
    0.0319,
    LinearSmile(0.38132547, -1.995e-05),
    LinearSmile(0.44034707, -1.964e-05),
)


def assert_levels(triangle, levels, atol=0.0, rtol=0.0):
    for n, level in enumerate(levels):
        np.testing.assert_allclose(np.asarray(triangle)[n, : n + 1], level, atol=atol, rtol=rtol)


def random_markets(size, dtype=np.float64):
    low, high = [0.02, -0.02, 0, 0.1, 0.1, -0.5], [2, 0.1, 0.05, 0.5, 0.5, 0.1]
    draws = np.random.default_rng(3).uniform(low, high, (size, 6)).T.astype(dtype)
    years, rate, dividend_yield, call_vol, put_vol, skew = draws
    smiles = (LinearSmile(vol - skew, skew / 100) for vol in (call_vol, put_vol))
    return years, rate, dividend_yield, *smiles


def test_the_last_level_of_the_dax_papers_figures():
    tree = build_pair(*PAPER, steps=5)
    call = [5254.56, 5747.01, 6247.907, 6750.764, 7249.436, 7738.503]
    put = [4995.976, 5580.217, 6189.452, 6814.519, 7445.777, 8073.957]
    np.testing.assert_allclose(tree.call.nodes(5), call, atol=0.002, rtol=0)
    np.testing.assert_allclose(tree.put.nodes(5), put, atol=0.002, rtol=0)


def test_every_node_of_the_dax_papers_figures(shared):
    example = json.loads((shared / "examples/implied.json").read_text())[0]
    tree = build_pair(*PAPER, steps=5)
    assert_levels(tree.call.node_values, example["call_tree"], example["tolerance"])
    assert_levels(tree.put.node_values, example["put_tree"], example["tolerance"])


def test_published_trees(shared):
    for case in json.loads((shared / "reference/derman_kani.json").read_text())["cases"]:
        rate = case.get("r_continuous") or np.log1p(case["r_annual_compounded"])
        smile = LinearSmile(case["atm_vol"] + 0.05, -0.0005)
        tree = build(100.0, 5.0 * case["dt"], float(rate), smile, steps=5)
        nodes = case.get("nodes") or case["nodes_derived"]
        assert_levels(tree.node_values, nodes, case.get("node_tol", 0.001))
        assert_levels(state_prices(tree, history=True), case.get("arrow_debreu", []), 0.001)
        values, p = np.asarray(tree.node_values), np.asarray(tree.up_probabilities)[:, :-1]
        local_vol = np.sqrt(p * (1 - p) / case["dt"]) * np.log(values[1:, 1:] / values[1:, :-1])
        assert_levels(local_vol, case.get("local_vol", []), 0.001)


@pytest.mark.parametrize(
    ("builder", "options"),
    [
        (derman_kani, {}),
        (partial(derman_kani, option_inputs="black-scholes"), {"inputs": "black-scholes"}),
        (barle_cakici, {"inputs": "black-scholes", "forward": True}),
    ],
)
def test_matches_the_recursion_written_node_by_node(builder, options, strict):
    years, rate, q, calls, puts = random_markets(12)
    tree = jax.jit(partial(builder, steps=12))(
        100.0, years, rate, calls, put_smile=puts, dividend_yield=q
    )
    for i in range(12):
        smiles = ([smile.intercept[i], smile.slope[i]] for smile in (calls, puts))
        levels, overrides = plain_tree(100.0, years[i], rate[i], *smiles, 12, q[i], **options)
        assert_levels(tree.node_values[..., i], levels, rtol=1e-7)
        assert tree.overrides[i] == overrides
    assert tree.overrides.sum() > 50


@pytest.mark.parametrize(
    ("dtype", "override", "error"),
    [(np.float64, "derman-kani", 1e-12), (np.float32, "barle-cakici", 1e-4)],
)
def test_no_arbitrage_over_random_smiles(dtype, override, error, strict):
    years, rate, q, calls, puts = random_markets(100, dtype)

    @jax.jit
    def moments():
        tree = derman_kani(
            100.0, years, rate, calls, put_smile=puts, dividend_yield=q, steps=70, override=override
        )
        prices = state_prices(tree)
        return tree.check(), prices.sum(axis=0), (prices * tree.nodes(70)).sum(axis=0)

    status, bond, asset = moments()
    assert (np.asarray(status) == Status.OK).all() and bond.dtype == dtype
    np.testing.assert_allclose(bond, np.exp(-rate * years), rtol=error)
    np.testing.assert_allclose(asset, 100 * np.exp(-q * years), rtol=error)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    def call(x):
        tree = interval_tree(
            x[0], 0.5, x[1], LinearSmile(x[2], x[3]), LinearSmile(0.4, -0.002), steps=8
        )
        crisp = tree.blend(x[4], 0.3)
        return state_prices(crisp) @ jnp.maximum(crisp.nodes(8) - 103, 0)

    point = np.array([100.0, 0.04, 0.5, -0.0035, 0.6])
    both = jax.jit(jax.value_and_grad(call))
    bumps = np.diag(1e-7 * point)
    differences = [(both(point + h)[0] - both(point - h)[0]) / (2 * h.sum()) for h in bumps]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-4)


@pytest.mark.parametrize(("steps", "violations"), [(5, 1), (25, 231)])
def test_the_endogenous_rule_breaks_its_own_assumption(steps, violations):
    tree = build_pair(*PAPER, steps=steps)
    wide, narrow = jax.jit(lambda t: (t.probability_bounds("endogenous"), t.probability_bounds()))(
        tree
    )
    assert wide.violations == violations
    assert (wide.lower <= narrow.lower + 1e-9).all() and (wide.upper >= narrow.upper - 1e-9).all()
    assert wide.lower.min() >= 0 and wide.upper.max() <= 1
