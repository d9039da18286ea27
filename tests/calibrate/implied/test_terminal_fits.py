import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

from calibrate.implied import (
    fit_arbitrage_free,
    fit_distribution,
    fit_jackwerth,
    fit_quadratic_smile,
    fit_rubinstein,
    fit_surface,
    fit_svi_smile,
)
from tests.devices import assert_lowers
from trees import Status, black_scholes, crr_lattice, state_prices
from trees.implied import (
    QuadraticSmile,
    SVISmile,
    diagnose,
    european_prices,
    fitted_tree,
    rubinstein_tree,
    van_der_hoek_tree,
)
from trees.implied_vol import implied_vol

STRIKES = np.linspace(80.0, 120.0, 9)
SVI = SVISmile(0.03, 0.08, -0.6, 0.02, 0.25, 100.0)
NO_SPREAD = np.zeros(9)


@pytest.fixture(scope="module")
def calls():
    return np.asarray(jax.jit(lambda: black_scholes(100.0, STRIKES, 0.5, 0.03, SVI(STRIKES)))())


@jax.jit
def rubinstein(prices, spread=NO_SPREAD):
    return fit_rubinstein(
        100.0, STRIKES, 0.5, 0.03, prices - spread, prices + spread, steps=60, vol=0.22
    )


@pytest.mark.parametrize("spread", [0.0, 0.05])
def test_rubinsteins_programme_matches_an_active_set_solver(calls, spread):
    result = rubinstein(calls, np.full(9, spread))
    assert result.describe() == "ok"
    assert np.abs(result.prices - calls).max() <= spread + 1e-7

    prior = jax.jit(lambda: state_prices(crr_lattice(100.0, 0.5, 0.03, 0.22, steps=60)))()
    prior, nodes = np.asarray(prior / prior.sum()), np.asarray(result.nodes)
    payoffs = np.maximum(nodes - STRIKES[:, None], 0) * np.exp(-0.015)
    moments = np.stack([np.ones(61), nodes / 100 * np.exp(-0.015)])
    rows = np.vstack([np.eye(61), moments, -moments, payoffs, -payoffs])
    floors = np.concatenate([np.zeros(61), [1, 1, -1, -1], calls - spread, -calls - spread]) - 1e-11
    # Lawson and Hanson's least-distance programme: the shortest x with rows @ x >= floors.
    system, target = np.vstack([rows.T, floors - rows @ prior]), np.eye(62)[-1]
    residual = system @ nnls(system, target)[0] - target
    np.testing.assert_allclose(
        result.probabilities, prior - residual[:-1] / residual[-1], atol=1e-6
    )


def test_arbitrage_is_named_and_the_nearest_fit_is_a_sound_tree(calls):
    result = rubinstein(calls + 0.8 * (STRIKES == 100))
    assert "butterfly 95/100/105" in result.describe()
    assert np.argmax(np.abs(result.misses)) == 4
    tree = jax.jit(rubinstein_tree)(result.nodes, result.probabilities, 0.5, 0.03)
    report = jax.jit(diagnose)(tree, STRIKES, result.prices)
    assert report.status == Status.OK
    np.testing.assert_allclose(report.errors, 0, atol=1e-6)
    assert tree.node_values[0, 0] == pytest.approx(100, rel=1e-12)


@pytest.mark.slow
def test_too_few_nodes_are_not_called_arbitrage(calls):
    result = jax.jit(lambda: fit_rubinstein(100.0, STRIKES, 0.5, 0.03, calls, steps=4))()
    assert result.describe().startswith("too_few_steps: ")


@pytest.mark.slow
def test_the_programme_has_the_derivatives_of_its_solution(calls):
    def price(prices):
        result = rubinstein(prices)
        return (result.probabilities * jnp.maximum(result.nodes - 102.0, 0)).sum()

    gradient = jax.jit(jax.grad(price))(calls)
    for bump in 1e-5 * np.eye(9)[[1, 4, 5]]:
        difference = float(price(calls + bump) - price(calls - bump)) / 2
        assert float(gradient @ bump) == pytest.approx(difference, abs=1e-9)


@pytest.mark.slow
def test_the_programme_works_in_float32_and_lowers(calls):
    def prices(*market):
        return fit_rubinstein(*market, steps=60)

    market = [np.float32(x) for x in (100.0, STRIKES, 0.5, 0.03, calls)]
    result = jax.jit(prices)(*market)
    assert result.prices.dtype == np.float32
    assert result.status == Status.OK
    np.testing.assert_allclose(result.prices, calls, atol=0.02)
    assert_lowers(prices, *market)


def test_repaired_prices_give_van_der_hoek_a_sound_tree(calls):
    @jax.jit
    def repair(prices):
        repaired = fit_arbitrage_free(100.0, STRIKES, 0.5, 0.03, prices).prices
        return repaired, van_der_hoek_tree(100.0, STRIKES, 0.5, 0.03, repaired).check()

    np.testing.assert_allclose(repair(calls)[0], calls, atol=1e-6)
    noisy = calls + np.random.default_rng(1).normal(0, 0.4, 9)
    repaired, status = repair(noisy)
    assert status == Status.OK
    assert np.linalg.norm(repaired - calls) < np.linalg.norm(noisy - calls)


@pytest.mark.slow
def test_jackwerths_weights_are_recovered_from_earlier_expiries(calls):
    nodes, mass, *_ = rubinstein(calls)
    strikes, expiries = (x.ravel() for x in np.meshgrid(STRIKES, [0.1, 0.26]))
    truth = np.array([0.2, 0.53, 0.8])

    @jax.jit
    def recover():
        tree = rubinstein_tree(nodes, mass, 0.5, 0.03, weights=truth)
        prices = european_prices(tree, strikes, years=expiries)
        quotes = {"strikes": strikes, "expiries": expiries, "prices": prices}
        straight = european_prices(rubinstein_tree(nodes, mass, 0.5, 0.03), strikes, years=expiries)
        return fit_jackwerth(nodes, mass, 0.5, 0.03, kinks=3, **quotes), (
            (straight - prices) ** 2
        ).sum()

    result, unfitted_loss = recover()
    assert result.converged
    # Weights that move every path by a whole node price almost alike, so the fit may stop there.
    assert result.loss < unfitted_loss / 50
    np.testing.assert_allclose(result.parameters, truth, atol=0.03)


@jax.jit
def distribution(prices, is_call, relative):
    result = fit_distribution(100.0, STRIKES, 0.5, 0.03, prices, is_call=is_call, relative=relative)
    tree = fitted_tree(100.0, 0.5, 0.03, result.parameters, steps=400)
    return result.converged, european_prices(tree, STRIKES, is_call=is_call)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("is_call", [True, False])
def test_the_fitted_tree_reprices_a_smile_from_either_side(calls, is_call, relative):
    prices = calls if is_call else calls - 100 + STRIKES * np.exp(-0.015)
    converged, model = distribution(np.where(STRIKES == 95, np.nan, prices), is_call, relative)
    assert converged
    np.testing.assert_allclose(model, prices, **{"rtol": 3e-3} if relative else {"atol": 0.03})


@pytest.mark.parametrize(
    ("fit", "truth"),
    [(fit_svi_smile, SVI), (fit_quadratic_smile, QuadraticSmile(0.2, -0.2, 0.5, 100.0))],
)
@pytest.mark.slow
def test_smiles_are_recovered(fit, truth):
    strikes = np.linspace(60.0, 150, 19)
    vols = np.where(strikes == 100, np.nan, truth(strikes))
    smile, result = jax.jit(fit)(100.0, strikes, vols)
    assert result.converged
    np.testing.assert_allclose(np.array(smile), np.array(truth), atol=1e-4)


@pytest.mark.slow
def test_one_tree_fits_every_expiry_of_andreasen_and_huges_surface(shared):
    quotes = pd.read_csv(shared / "reference" / "surface_andreasen_huge.csv")
    table = quotes.pivot(index="t", columns="strike_over_spot", values="implied_vol")
    strikes, years = quotes["strike_over_spot"].to_numpy(), quotes["t"].to_numpy()

    @jax.jit
    def on_one_tree():
        result = fit_surface(
            1.0, table.columns.to_numpy(), table.index.to_numpy(), 0.0, table.to_numpy()
        )
        tree = result.surface.tree(steps=4000)
        prices = european_prices(tree, strikes, is_call=strikes > 1, years=years)
        vols = implied_vol(prices, 1.0, strikes, years, 0.0, is_call=strikes > 1).vol
        return vols, tree.check(), result.converged

    vols, status, converged = on_one_tree()
    error = np.abs(vols - quotes["implied_vol"].to_numpy()).mean()
    print(f"mean error: {100 * error:.3f} volatility points")
    assert error < 0.0015
    assert status == Status.OK
    assert converged.all()
