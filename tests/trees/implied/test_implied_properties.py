"""What must hold for every tree, over seeded random smiles."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.devices import assert_lowers
from trees import Status, black_scholes, state_prices
from trees.contracts import value_claim
from trees.implied import (
    DupireVol,
    SVISmile,
    barle_cakici,
    choquet_price,
    derman_kani,
    fitted_tree,
    fuzzy_price,
    fuzzy_tree,
    fuzzy_vol_price,
    interval_tree,
    li_tree,
    local_vol_tree,
    rubinstein_tree,
    tsai_tree,
    van_der_hoek_tree,
)


def random_markets(count=12, dtype=np.float64):
    draw = partial(np.random.default_rng(4).uniform, size=count)
    spot = 10 ** draw(0, 4)
    smile = SVISmile(
        draw(0.01, 0.1), draw(0, 0.1), draw(-0.8, 0.2), draw(-0.1, 0.1), draw(0.2, 0.5), spot
    )
    market = (spot, draw(0.05, 2), draw(-0.01, 0.08), draw(0, 0.04), smile)
    return jax.tree.map(lambda x: x.astype(dtype), market)


def grow(name, steps, spot, years, rate, carry_cost, smile):
    options = {"steps": steps, "dividend_yield": carry_cost}
    ratios = jnp.exp(
        smile(spot) * jnp.sqrt(years) * jnp.linspace(-3, 3, steps + 1, dtype=spot.dtype)
    )
    if name in ("local_vol", "tsai"):
        build = local_vol_tree if name == "local_vol" else tsai_tree
        return build(spot, years, rate, DupireVol(smile, spot, rate, carry_cost), **options)
    if name == "fitted":
        return fitted_tree(spot, years, rate, smile(spot * ratios[:: steps // 6][:7]), **options)
    if name == "van_der_hoek":
        strikes = spot * ratios
        calls = black_scholes(spot, strikes, years, rate, smile(strikes), dividend_yield=carry_cost)
        return van_der_hoek_tree(spot, strikes, years, rate, calls, dividend_yield=carry_cost)
    if name == "jackwerth":
        mass = smile(spot * ratios) / smile(spot * ratios).sum()
        nodes = ratios * spot * jnp.exp((rate - carry_cost) * years) / (mass * ratios).sum()
        weights = jnp.array([0.2, 0.6, 0.7], spot.dtype)
        return rubinstein_tree(nodes, mass, years, rate, dividend_yield=carry_cost, weights=weights)
    build = {"derman_kani": derman_kani, "barle_cakici": barle_cakici, "li": li_tree}[name]
    return build(spot, years, rate, smile, **options)


NAMES = [
    "derman_kani",
    "barle_cakici",
    "jackwerth",
    "van_der_hoek",
    "fitted",
    "local_vol",
    "li",
    "tsai",
]


def summary(name, steps):
    def one(*market):
        tree = grow(name, steps, *market)
        prices = state_prices(tree)
        put = value_claim(
            tree, lambda price: jnp.maximum(1 - price / market[0], 0), is_american=True
        )
        return prices.sum(), (prices * tree.nodes(steps)).sum(), tree.check(), put

    return jax.vmap(one)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_state_prices_sum_to_the_bond_and_reprice_the_spot(name):
    spot, years, rate, carry_cost, _ = market = random_markets()
    bond, asset, status, put = jax.jit(summary(name, 200))(*market)
    np.testing.assert_allclose(bond, np.exp(-rate * years), rtol=1e-11)
    sound = np.asarray(status) == Status.OK
    # Li's tree may diverge, but never without saying so.
    assert sound.all() or (name == "li" and sound.any())
    if name != "tsai":
        np.testing.assert_allclose(
            asset[sound], (spot * np.exp(-carry_cost * years))[sound], rtol=1e-9
        )
    assert ((put[sound] > 0) & (put[sound] < 0.3)).all()


@pytest.mark.parametrize("name", NAMES[2:])
@pytest.mark.slow
def test_float32_is_kept_and_close_and_lowers_for_accelerators(name, strict):
    market = random_markets(dtype=np.float32)
    *_, status, narrow = jax.jit(summary(name, 24))(*market)
    wide = jax.jit(summary(name, 24))(*random_markets())[3]
    assert narrow.dtype == np.float32
    assert (np.asarray(status) == Status.OK).all()
    np.testing.assert_allclose(narrow, wide, rtol=2e-3)
    assert_lowers(summary(name, 24), *market)


@pytest.mark.parametrize("name", ["fitted", "local_vol", "li", "van_der_hoek"])
@pytest.mark.slow
def test_gradients_match_differences(name):
    *market, smile = jax.tree.map(lambda x: x[:1], random_markets())
    price = jax.jit(
        jax.value_and_grad(lambda a: summary(name, 12)(*market, smile._replace(a=a))[3][0])
    )
    up, down = price(smile.a + 1e-7)[0], price(smile.a - 1e-7)[0]
    assert price(smile.a)[1][0] == pytest.approx(float(up - down) / 2e-7, rel=1e-4)


@pytest.mark.slow
def test_bid_and_ask_contain_the_crisp_prices():
    @jax.jit
    @jax.vmap
    def prices(spot, years, rate, carry_cost, smile):
        puts = smile._replace(a=smile.a * 1.2, rho=smile.rho / 2)
        tree = interval_tree(spot, years, rate, smile, puts, steps=200, dividend_yield=carry_cost)

        def straddle(price):
            return jnp.abs(price / spot - 1.05)

        bid, ask, _ = choquet_price(tree, straddle, is_american=True, kinks=1.05 * spot)
        crisp = [
            value_claim(t, straddle, is_american=True)
            for t in (tree.call, tree.put, tree.blend(0.4))
        ]
        return bid, jnp.stack(crisp), ask

    bid, crisp, ask = map(np.asarray, prices(*random_markets()))
    assert (bid <= crisp.min(axis=1) + 1e-12).all()
    assert (crisp.max(axis=1) <= ask + 1e-12).all()


@pytest.mark.slow
def test_fuzzy_cuts_are_nested_around_the_crisp_value():
    @jax.jit
    @jax.vmap
    def prices(spot, years, rate, carry_cost, smile):
        vols, options = (
            smile(spot) * jnp.array([0.9, 1, 1.2]),
            {"steps": 200, "dividend_yield": carry_cost},
        )

        def straddle(price):
            return jnp.abs(price / spot - 1.05)

        tree = fuzzy_tree(spot, years, rate, vols, **options)
        return (
            fuzzy_price(tree, straddle, is_american=True, kinks=1.05 * spot),
            fuzzy_vol_price(spot, years, rate, vols, straddle, is_american=True, **options),
        )

    for price in prices(*random_markets()):
        assert (np.diff(price.lower) >= -1e-12).all()
        assert (np.diff(price.upper) <= 1e-12).all()
        assert ((price.lower[:, 0] < price.crisp) & (price.crisp < price.upper[:, 0])).all()
