"""Examples are those of van der Hoek and Elliott (2006), with their misprints corrected."""

import json
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from trees import Status, rates, state_prices
from trees.rates.black_derman_toy import bjerksund_stensland, log_zeros_after_first_move

bdt, bdt_from_yield_vols = jax.jit(rates.bdt), jax.jit(rates.bdt_from_yield_vols)
ho_lee, check = jax.jit(rates.ho_lee), jax.jit(lambda tree: tree.check())

TWO = np.array([0.95, 0.9])
TABLE_13_2 = (1 + np.array([0.1, 0.11, 0.12, 0.125, 0.13])) ** -np.arange(1.0, 6)
YIELD_VOLS = np.array([0.2, 0.19, 0.18, 0.17, 0.16])
STEPS, DT = 360, 1 / 12


@jax.jit
def _levels(tree):
    return jax.vmap(tree.nodes)(jnp.arange(tree.steps)), state_prices(tree, history=True)


def short_rates(tree):
    return [level[: n + 1] for n, level in enumerate(np.asarray(_levels(tree)[0]))]


def prices_of_states(tree):
    return np.asarray(_levels(tree)[1])


def rough_curve(seed, lowest):
    return np.exp(-np.cumsum(np.random.default_rng(seed).uniform(lowest, 0.08, STEPS)) * DT)


def test_ho_lee_example_3_14():
    first, second = short_rates(ho_lee(TWO, 1.0, 1 / 1.04))
    assert_allclose(
        1 + np.append(first, second), [1.0526315789, 1.0766666667, 1.0352564103], atol=1e-10
    )


def test_bdt_example_3_15():
    second = short_rates(bdt(TWO, 1.0, np.log(1.1) / 2))[1]
    assert_allclose(second, [0.0529163689804, 0.0582080058784], atol=1e-12)


def test_bond_call_example_3_18():
    tree = jax.jit(rates.one_step_tree)(np.array([1 / (1 + 0.03 * DT), 0.995]), DT, 0.04, 0.02)
    assert_allclose(
        1 / (1 + short_rates(tree)[1] * DT), [0.998336106489, 0.996677740864], atol=1e-12
    )
    assert tree.probabilities[0] == pytest.approx(0.511712541667, abs=1e-10)
    call = rates.price(tree, rates.bond_option(2 * DT, 0.997, expiry=DT), on_levels=True)
    assert call == pytest.approx(0.000650777098919, abs=1e-13)
    assert check(tree) == Status.OK
    assert check(jax.jit(rates.one_step_tree)(TWO, DT, 0.04, 0.02)) != Status.OK


def test_negative_rate_of_remark_13_6():
    discounts = np.array([0.9091, 0.8417])
    second = short_rates(ho_lee(discounts, 1.0, 0.8, pi=0.4))[1]
    assert_allclose(second, [0.18808364025, -0.049533087799], atol=1e-10)
    bound = jax.jit(rates.nonnegative_delta)
    assert bound(discounts, pi=0.4) == pytest.approx(0.87643456899, abs=1e-10)
    assert np.isnan(bound(discounts[::-1], pi=0.4))


def test_at_the_bound_the_lowest_rate_is_zero():
    discounts = rough_curve(1, 0.01)
    tree = ho_lee(discounts, DT, jax.jit(rates.nonnegative_delta)(discounts, pi=0.3), pi=0.3)
    assert min(level.min() for level in short_rates(tree)) == pytest.approx(0, abs=1e-11)


def test_proportional_vol_is_about_absolute_vol_over_the_rate():
    low, high = short_rates(bdt(1.06 ** -np.array([1.0, 2.0]), 1.0, 0.01 / 0.06))[1]
    assert (high - low) / 2 == pytest.approx(0.01, rel=0.01)


def test_example_13_18():
    tree = bdt_from_yield_vols(TABLE_13_2, 1.0, YIELD_VOLS)
    expected = [
        [0.1],
        [0.097915595613, 0.14318046653],
        [0.097599980527, 0.13766868935, 0.19418721115],
        [0.087172353387, 0.11830325174, 0.16055158347, 0.21788759461],
        [0.08653435832, 0.1134047107, 0.1486187528, 0.19476733858, 0.25524582505],
    ]
    assert_allclose(np.concatenate(short_rates(tree)), np.concatenate(expected), atol=1e-10)
    ratios = [1.4622845894, 1.4105401313, 1.357118939, 1.3105165728]
    assert_allclose(np.exp(tree.log_ratios)[1:], ratios, atol=1e-9)
    assert_allclose(jax.jit(lambda t: t.yield_vols())(tree)[1:], YIELD_VOLS[1:], atol=1e-12)


def test_first_step_and_approximate_start_of_example_13_18():
    forwards = TABLE_13_2 / np.append(1, TABLE_13_2[:-1])
    zeros = np.exp(jax.jit(log_zeros_after_first_move)(forwards, 2 * YIELD_VOLS))
    assert_allclose(
        100 * zeros[:2], [[91.081682781, 87.475252533], [81.521260232, 75.070394287]], atol=1e-8
    )
    assert_allclose(zeros[1] ** -0.5 - 1, [0.10755310155, 0.15415902407], atol=1e-10)
    start = jax.jit(bjerksund_stensland)(2, 1 / forwards[2] - 1, zeros[0] / zeros[1] - 1)
    assert_allclose(np.exp(start), [0.1362274186, 1.4090191842], atol=1e-9)


def test_reference_trees(shared):
    flat, paper = json.loads((shared / "reference/bdt.json").read_text())["cases"]
    tree = bdt((1 + flat["flat_yield"]) ** -np.arange(1.0, 6), 1.0, flat["short_rate_vol"])
    assert_allclose(
        np.concatenate(short_rates(tree)[:4]), np.concatenate(flat["rates"]), atol=flat["tol"]
    )
    for level, expected in zip(prices_of_states(tree), flat["arrow_debreu"], strict=False):
        assert_allclose(level[: len(expected)], expected, atol=flat["tol"])
    discounts = (1 + np.array(paper["yields"])) ** -np.arange(1.0, 6)
    tree = bdt_from_yield_vols(discounts, 1.0, np.array(paper["yield_vols"], float))
    assert_allclose(
        np.concatenate(short_rates(tree)), np.concatenate(paper["rates_derived"]), atol=1e-6
    )


WAVE = np.sin(np.arange(STEPS) / 20)
MODELS = {
    "ho-lee": (-0.06, lambda p: rates.ho_lee(p, DT, 0.9995, pi=0.3)),
    "pst": (
        -0.06,
        lambda p: rates.pedersen_shiu_thorlacius(p, DT, 1 + 5e-4 * WAVE, pi=0.5 + WAVE / 3),
    ),
    "morgan-neave": (-0.06, lambda p: rates.morgan_neave(p, DT, 1.0003)),
    "bdt": (1e-5, lambda p: rates.bdt(p, DT, 0.6 + WAVE / 2, pi=0.4)),
    "shifted bdt": (-0.01, lambda p: rates.bdt(p, DT, 0.2, shift=0.011)),
    "bdt from yields": (
        0.03,
        lambda p: rates.bdt_from_yield_vols(
            p, DT, rates.bdt(p, DT, 0.3 + WAVE / 10, shift=0.01).yield_vols(), shift=0.01
        ),
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_tree_reprices_a_rough_thirty_year_curve(model, strict):
    lowest, build = MODELS[model]
    build = jax.jit(build)
    for seed in range(3):
        discounts = rough_curve(seed, lowest)
        assert_allclose(
            prices_of_states(build(discounts)).sum(axis=1)[1:],
            discounts,
            atol=1e-12,
            equal_nan=False,
        )


def test_pst_matches_its_closed_form_and_contains_the_other_two():
    build = jax.jit(rates.pedersen_shiu_thorlacius)
    ratios, pi = np.array([1, 1.02, 1.05, 0.99, 1.01]), np.array([0.3, 0.6, 0.5, 0.2, 0.5])

    def g(k, s):
        return 1 - pi[k] + pi[k] * ratios[k + 1 : s + 1].prod()

    lowest = TABLE_13_2[4] / TABLE_13_2[3] * prod(g(k, 3) / g(k, 4) for k in range(4))
    last = short_rates(build(TABLE_13_2, 1.0, ratios, pi=pi))[4]
    assert_allclose(1 / (1 + last), lowest * ratios[4] ** np.arange(5), atol=1e-14)
    for special, ratio, pi in (
        (ho_lee(TABLE_13_2, 1.0, 0.97, pi=0.3), 1 / 0.97, np.full(5, 0.3)),
        (
            jax.jit(rates.morgan_neave)(TABLE_13_2, 1.0, 1.02),
            1.02**2,
            1 / (1 + 1.02 ** np.arange(1, 10, 2)),
        ),
    ):
        general = build(TABLE_13_2, 1.0, np.full(5, ratio), pi=pi)
        assert_allclose(short_rates(general)[4], short_rates(special)[4], atol=1e-14)
    for theta in (0.01, 0.99):
        tree = build(TABLE_13_2, 1.0, jax.jit(rates.jensen_ratios)(TABLE_13_2, theta), pi=pi)
        assert np.ptp(short_rates(tree)[4]) > 0.05 and np.concatenate(short_rates(tree)).min() > 0


def test_failures_name_their_level_and_spare_the_rest_of_the_batch():
    rising = TABLE_13_2 * np.array([1, 1, 1.2, 1, 1])
    discounts = np.stack([TABLE_13_2, rising, TABLE_13_2, TABLE_13_2, -TABLE_13_2], axis=1)
    vols = np.stack([YIELD_VOLS] * 5, axis=1)
    vols[3, 2], vols[4, 3] = 0.02, 3.0
    tree = bdt_from_yield_vols(discounts, 1.0, vols)
    codes = [
        Status.OK,
        Status.NONPOSITIVE_FORWARD_RATE,
        Status.NO_SOLUTION,
        Status.NO_SOLUTION,
        Status.INVALID_INPUT,
    ]
    assert check(tree).tolist() == codes
    assert np.isfinite(tree.medians).sum(axis=0).tolist() == [5, 2, 3, 4, 0]
    assert_allclose(tree.medians[:, 0], bdt_from_yield_vols(TABLE_13_2, 1.0, YIELD_VOLS).medians)


@pytest.mark.parametrize("build", [bdt, pytest.param(bdt_from_yield_vols, marks=pytest.mark.slow)])
def test_implicit_gradients_match_finite_differences(build):
    def caplets(inputs):
        tree = build(inputs[:5], 1.0, inputs[5:])
        rate = jax.vmap(tree.nodes)(jnp.arange(5))
        payoffs = jnp.maximum(rate - 0.13, 0) / (1 + rate)
        return (state_prices(tree, history=True)[:-1] * payoffs).sum()

    value_and_grad = jax.jit(jax.value_and_grad(caplets))
    inputs = np.append(TABLE_13_2, YIELD_VOLS)
    differences = [
        (value_and_grad(inputs + h)[0] - value_and_grad(inputs - h)[0]) / 2e-6
        for h in 1e-6 * np.eye(10)
    ]
    assert_allclose(value_and_grad(inputs)[1], differences, atol=1e-8)
    assert np.abs(differences[6:]).min() > 1e-3


def test_yield_vols_from_a_simulated_history():
    changes = np.random.default_rng(2).normal(size=(600, 1)) * np.array([0.3, 0.1]) / 252**0.5
    history = (1 + 0.04 * np.exp(changes.cumsum(axis=0))) ** -np.array([1.0, 2.0])
    history[10] = np.nan
    vols = np.asarray(
        jax.jit(rates.historical_yield_vols, static_argnames="window")(history, 1.0, window=500)
    )
    assert_allclose(vols[549], changes[50:550].std(axis=0, ddof=1) * 252**0.5, rtol=1e-9)
    assert np.isnan(vols[:252]).all() and np.isfinite(vols[252:]).all()
