from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from trees import Status, black_scholes
from trees.implied import (
    TSAI_SCENARIOS,
    DupireVol,
    InterpolatedSmile,
    QuadraticSmile,
    SmileSurface,
    SVISmile,
    TanhVol,
    arbitrage_nodes,
    barle_cakici,
    derman_kani,
    european_prices,
    li_tree,
    local_vol_tree,
    tsai_tree,
)
from trees.smiles import LinearSmile

SCENARIOS = jax.tree.map(lambda *x: np.array(x), *TSAI_SCENARIOS.values())
FINITE_DIFFERENCES = [12.508, 11.417, 22.89, 11.398, 22.13]


@cache
def call_and_spot(build, steps):
    def one(vol):
        return european_prices(build(100.0, 0.5, 0.2, vol, steps=steps), [100.0, 0.0])

    return np.asarray(jax.jit(jax.vmap(one))(SCENARIOS)).T


@pytest.mark.parametrize(
    ("steps", "calls"),
    [
        (50, [12.5100, 11.2169, 26.6517, 11.5949, 21.1788]),
        (200, [12.5093, 11.2276, 27.1858, 11.6195, 21.1415]),
        (800, [12.5077, 11.2249, 27.4811, 11.6457, 21.1159]),
    ],
)
def test_tsais_tree_matches_an_independent_implementation(steps, calls):
    np.testing.assert_allclose(call_and_spot(tsai_tree, steps)[0, :5], calls, atol=1e-4)


def test_tsais_tree_misses_the_spot():
    spots = call_and_spot(tsai_tree, 800)[1, :5]
    np.testing.assert_allclose(spots, [100.00, 100.07, 106.30, 99.97, 95.47], atol=0.006)


@pytest.mark.parametrize(("steps", "tolerance"), [(201, 5e-3), (800, 1e-3)])
def test_the_local_vol_tree_matches_finite_differences(steps, tolerance):
    calls, spots = call_and_spot(local_vol_tree, steps)
    np.testing.assert_allclose(calls[:5], FINITE_DIFFERENCES, rtol=tolerance)
    np.testing.assert_allclose(spots, 100, rtol=1e-12)


def test_lis_tree_converges_on_the_smooth_skew_and_is_flagged_on_the_steep_one():
    @jax.jit
    def measure(smile, rate):
        tree = li_tree(100.0, 0.5, rate, smile, steps=60)
        return european_prices(tree, 100.0)[0], arbitrage_nodes(tree).sum(), tree.check()

    # The thesis prints 10.30 beside a rate of 0.2; that is the price at 0.02.
    assert measure(TanhVol(0.1, -0.3, 0.25), 0.02) == (pytest.approx(10.30, abs=0.05), 0, Status.OK)
    assert measure(TanhVol(0.1, -0.3, 0.25), 0.2)[0] == pytest.approx(14.89, abs=0.05)
    _, faulty, status = measure(TanhVol(0.6, -3.0, 0.1), 0.2)
    assert faulty > 100
    assert status == Status.BAD_PROBABILITY


SVI = SVISmile(0.03, 0.08, -0.6, 0.02, 0.25, 100.0)
KNOTS = np.linspace(50.0, 170.0, 13)


@pytest.fixture(scope="module")
def surface():
    """A smile of every kind, one per expiry."""
    smiles = [
        LinearSmile(0.27, -0.0006),
        QuadraticSmile(0.215, -0.08, 0.04, 100.0),
        SVI,
        InterpolatedSmile.through(KNOTS, SVI(KNOTS) + 0.01),
    ]
    return SmileSurface.of([0.25, 0.5, 1.0, 1.5], smiles, carry=0.02)


@pytest.mark.parametrize(
    ("build", "steps", "horizon", "tolerance"),
    # Later on, overrides spread inward from the steep left wing and the forward trees lose it.
    [("dupire", 600, 1.5, 0.02), (derman_kani, 60, 0.75, 0.16), (barle_cakici, 60, 0.75, 0.16)],
)
@pytest.mark.slow
def test_trees_reprice_a_surface_with_term_structure(surface, build, steps, horizon, tolerance):
    strikes, years = (x.ravel() for x in np.meshgrid([85.0, 100, 115], [0.25, 0.5, 0.75, 1.0, 1.5]))

    @jax.jit
    def errors(surface):
        vol = DupireVol(surface, 100.0, 0.03, 0.01) if build == "dupire" else surface
        grow = local_vol_tree if build == "dupire" else build
        tree = grow(100.0, 1.5, 0.03, vol, steps=steps, dividend_yield=0.01)
        vols = surface(strikes, years)
        exact = black_scholes(100.0, strikes, years, 0.03, vols, dividend_yield=0.01)
        return european_prices(tree, strikes, years=years) - exact

    assert np.abs(errors(surface))[years <= horizon].max() < tolerance


def test_dupire_gives_forward_volatility_and_marks_calendar_arbitrage():
    @jax.jit
    def measure(later):
        surface = SmileSurface.of([1.0, 2.0], [LinearSmile(0.2, 0.0), LinearSmile(later, 0.0)])
        local = DupireVol(surface, 100.0, 0.05)
        return local(90.0, 1.5), local.allows_arbitrage(90.0, 1.5)

    assert measure(0.3) == (pytest.approx(np.sqrt(2 * 0.09 - 0.04)), False)
    assert measure(0.1) == (pytest.approx(0.01), True)


def test_the_interpolated_smile_is_the_natural_spline_and_stays_positive():
    vols = 0.5 - 0.0028 * KNOTS + 0.01 * np.sin(KNOTS)
    smile = jax.jit(lambda k: InterpolatedSmile.through(KNOTS, vols)(k))
    inside = np.linspace(50, 170, 50)
    expected = CubicSpline(np.log(KNOTS), vols, bc_type="natural")(np.log(inside))
    np.testing.assert_allclose(smile(inside), expected, atol=1e-12)
    assert (smile(np.geomspace(1e-3, 1e6, 50)) > 0).all()


@pytest.mark.slow
def test_the_local_vol_tree_has_black_scholes_vega():
    def price(vol):
        tree = local_vol_tree(100.0, 1.0, 0.0, lambda s, t: jnp.full_like(s, vol), steps=100)
        return european_prices(tree, 100.0)[0]

    assert jax.jit(jax.grad(price))(0.2) == pytest.approx(39.695, rel=0.01)
