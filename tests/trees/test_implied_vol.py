import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from tests.devices import assert_lowers
from trees import Status, black_scholes
from trees.implied_vol import implied_vol

invert = jax.jit(implied_vol)
price_of = jax.jit(black_scholes)


def test_prices_match_quantlib():
    rng = np.random.default_rng(0)
    strike, years, vol = rng.uniform([[50], [0.01], [0.05]], [[200], [5], [1]], (3, 200))
    is_call = rng.random(200) < 0.5
    truth = [
        ql.blackFormula(1 if c else -1, k, 100 * np.exp(0.02 * t), v * t**0.5, np.exp(-0.05 * t))
        for c, k, t, v in zip(is_call, strike, years, vol, strict=True)
    ]
    prices = price_of(100.0, strike, years, 0.05, vol, dividend_yield=0.03, is_call=is_call)
    np.testing.assert_allclose(prices, truth, atol=1e-12)


def test_the_lets_be_rational_table(shared):
    table = pd.read_csv(shared / "reference/black_lets_be_rational.csv").query("t > 0 and vol > 0")
    price, forward, strike, years, vol = (
        table[name].to_numpy(float)
        for name in ("undiscounted_price", "forward", "strike", "t", "vol")
    )
    result = invert(price, forward, strike, years, 0.0, is_call=table["sign"].to_numpy() > 0)
    d1 = np.log(forward / strike) / (vol * years**0.5) + vol * years**0.5 / 2
    clear = years**0.5 * np.exp(-(d1**2) / 2) > 1e-4
    assert clear.sum() > 500 and (result.status[clear] == Status.OK).all()
    np.testing.assert_allclose(result.vol[clear], vol[clear], atol=1e-10, rtol=0)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 2e-3)])
def test_round_trip_over_the_whole_domain(dtype, error):
    rng = np.random.default_rng(1)
    size = 100_000
    strike = np.exp(rng.choice([-1, 1], size) * 10 ** rng.uniform(-6, 0.8, size))
    vol = 10 ** rng.uniform(-3, 0.8, size)
    is_call = strike > 1
    price = np.asarray(price_of(1.0, strike, 1.0, 0.0, vol, is_call=is_call))
    result = invert(price.astype(dtype), 1.0, strike.astype(dtype), 1.0, 0.0, is_call=is_call)
    solved = np.asarray(result.status == Status.OK)
    assert result.vol.dtype == dtype and solved[price > 1e-25].all()
    assert np.abs(result.vol - vol)[solved].max() < error


@pytest.mark.parametrize(
    ("price", "strike", "years", "status"),
    [
        (19.0, 80.0, 1.0, Status.BELOW_LOWER_BOUND),
        (-1.0, 120.0, 1.0, Status.BELOW_LOWER_BOUND),
        (101.0, 80.0, 1.0, Status.ABOVE_UPPER_BOUND),
        (20.0, 80.0, 1.0, Status.NOT_IDENTIFIABLE),
        (20.0 + 1e-12, 80.0, 1.0, Status.NOT_IDENTIFIABLE),
        (0.0, 120.0, 1.0, Status.NOT_IDENTIFIABLE),
        (21.0, 80.0, 0.0, Status.NOT_IDENTIFIABLE),
        (np.nan, 80.0, 1.0, Status.INVALID_INPUT),
        (5.0, -80.0, 1.0, Status.INVALID_INPUT),
    ],
)
def test_a_quote_without_a_volatility_says_why(price, strike, years, status):
    result = invert(price, 100.0, strike, years, 0.0)
    assert result.status == status and np.isnan(result.vol)


def test_derivatives_undo_those_of_the_price(strict):
    def round_trip(x, is_call):
        spot, strike, years, rate, vol = x
        price = black_scholes(spot, strike, years, rate, vol, is_call=is_call)
        return implied_vol(price, spot, strike, years, rate, is_call=is_call).vol

    points = jnp.array([[100, k, 0.7, r, 0.3] for k, r in [(80, 0.03), (100, 0), (125, 0.03)] * 2])
    derivatives = jax.vmap(lambda *a: (jax.grad(round_trip)(*a), jax.hessian(round_trip)(*a)))
    first, second = jax.jit(derivatives)(points, jnp.arange(6) < 3)
    np.testing.assert_allclose(first, np.tile([0, 0, 0, 0, 1], (6, 1)), atol=1e-11)
    np.testing.assert_allclose(second, 0, atol=1e-9)


def test_a_bad_quote_does_not_poison_a_shared_gradient():
    def total(spot):
        return jnp.nansum(implied_vol(jnp.array([8.0, 500.0, jnp.nan]), spot, 100.0, 1.0, 0.0).vol)

    assert -1 < jax.jit(jax.grad(total))(100.0) < 0


def test_lowers_for_accelerators():
    assert_lowers(implied_vol, *np.ones((5, 8), np.float32))
