"""Joint Ho-Lee and short-rate BDT fits are tested with the pipelines, which compile them once."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from calibrate.rates import fit_bdt, fit_hull_white, fit_nelson_siegel, fit_spline, rate_quotes
from trees import Status, rates

YEARS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10.0])


@jax.jit
def bonds_on(curve):
    flows = rates.bond_cash_flows(YEARS, 0.05, payments=20)
    return flows, flows.value(curve)


def test_spline_recovers_its_coefficients_and_says_when_it_cannot():
    true = rates.SplineCurve(
        np.array([-0.04, -2e-3, 5e-4, -4e-4, -1e-4]), np.array([1.0, 4.0]), 10.0
    )
    flows, prices = bonds_on(true)
    spline = jax.jit(fit_spline)
    ignoring_first = np.append(0, np.ones(7))
    result = spline(flows, prices + 0.1 * (1 - ignoring_first), true.knots, weights=ignoring_first)
    assert result.status == Status.OK
    assert_allclose(result.curve.coefficients, true.coefficients, atol=1e-11)
    assert (
        spline(flows, prices, true.knots, weights=1.0 * (YEARS > 2)).status == Status.TOO_FEW_QUOTES
    )
    beyond = np.array([1.0, 12.0])
    assert spline(flows, prices, beyond, weights=np.ones(8)).status == Status.NOT_IDENTIFIABLE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "fit"),
    [
        (
            rates.NelsonSiegelCurve(0.05, -0.02, 0.03, 0.5),
            lambda *bonds: fit_nelson_siegel(*bonds, overnight_rate=0.03),
        ),
        (rates.HullWhiteCurve(0.12, -0.09, 0.08), fit_hull_white),
    ],
)
def test_families_recover_their_parameters(true, fit):
    result = jax.jit(fit)(*bonds_on(true))
    assert result.status == Status.OK
    assert_allclose(jax.tree.leaves(result.curve), jax.tree.leaves(true), rtol=1e-6)


@pytest.mark.slow
def test_yield_vols_are_recovered_exactly_when_every_level_is_quoted():
    discounts = (1 + np.array([0.1, 0.11, 0.12, 0.125, 0.13])) ** -np.arange(1.0, 6)
    vols, fixings = np.array([0.2, 0.19, 0.18, 0.17, 0.16]), np.arange(1.0, 5)
    caplets = rates.cap(fixings + 1, 0.13, frequency=1, start=fixings)
    tree = jax.jit(rates.bdt_from_yield_vols)(discounts, 1.0, vols)
    quotes = rate_quotes(caplets, rates.price(tree, caplets, on_levels=True))
    result = fit_bdt(discounts, 1.0, quotes, yield_vols=True, start=0.3, on_levels=True)
    assert (result.status, result.smoothness) == (Status.OK, 0)
    assert_allclose(result.vols[1:], vols[1:], atol=1e-9)
