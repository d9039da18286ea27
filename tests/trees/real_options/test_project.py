import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pipelines.plots.frontier import plot_decisions
from tests.trees.contracts.textbook import compiled
from trees import ConstantLattice, Status, crr_lattice
from trees.contracts import value_vanilla
from trees.real_options import (
    Abandon,
    Contract,
    Decision,
    Defer,
    Expand,
    Instalment,
    Operate,
    implied_investor,
    project_lattice,
    value_by_indifference,
    value_project,
)


def quarterly(up):
    return ConstantLattice.from_factors(1000.0, up, 1 / up, 1.0125, steps=2, dt=0.25)


def test_one_period_options_of_section_14_1(strict):
    """The project of Example 14.1 is worth 100, and rises with risk-neutral probability 0.4."""
    cases = [
        (Abandon(180.0), 180, 180),
        (Defer(112.32, [1]), 67.68, 0),
        (Instalment(70.0), 110, 0),
        (Expand(0.5, 40.0), 230, 60),
        (Operate(10.0, 30.0, 0.3), 140, 32),
    ]

    def work():
        tree = project_lattice(
            180.0, 60.0, real_probability=0.5, required_return=0.2, gross_rate=1.08
        )
        scaled_down = value_project(tree, Instalment(58.0), Contract(0.5, 33.0))
        return [value_project(tree, option) for option, _, _ in cases], scaled_down

    projects, scaled_down = compiled(work)
    for project, (_, up, down) in zip(projects, cases, strict=True):
        assert project.value == pytest.approx((0.4 * up + 0.6 * down) / 1.08)
    assert projects[0].option_value == pytest.approx(66.666666667)
    assert_allclose(
        [p.rigid for p in projects], [100, -12.32, 100 - 70 / 1.08, 100, 100 - 40 / 1.08]
    )
    assert [p.decisions[1, 0] for p in projects[2::2]] == [Decision.DEFAULT, Decision.SHUT_DOWN]
    assert_allclose(scaled_down.values[1], [0.5 * 60 - 25, 180 - 58])


def test_examples_14_12_to_14_16(strict):
    """Abandon, contract, expand and all three. An option is left out by making it worthless."""
    options = (
        Abandon(np.array([900.0, 0, 0, 900])),
        Contract(0.5, np.array([0.0, 450, 0, 450])),
        Expand(0.1, np.array([1e3, 1e3, 100, 100])),
    )

    def work():
        tree = quarterly(1.06184)
        investor = implied_investor(tree, expected_return=0.15)
        alone = value_by_indifference(
            tree,
            lambda v: (900 - v).clip(min=0),
            investor,
            is_american=True,
            is_seller=np.array([False, True]),
        )
        return (
            investor,
            value_project(tree, *options),
            value_project(tree, *options, investor=investor),
            alone,
        )

    investor, traded, held, (bid, ask) = compiled(work)
    assert investor.risk_aversion == pytest.approx(0.016925624592)
    assert investor.probabilities[:, 1].sum() == pytest.approx(0.803228745)
    assert_allclose(traded.option_value, [2.1550743849, 1.0775371925, 4.316340632, 6.4714150169])
    assert_allclose(held.option_value, [5.0663948546, 2.6205998182, 2.056506686, 7.3130713953])
    assert_allclose(traded.values[1, :2, 3], [947.07182513, 1069.2585679])
    assert_allclose(held.values[1, :2, 3], [949.82920489, 1068.024])
    assert held.decisions[2, :, 3].tolist() == [
        Decision.ABANDON,
        Decision.CONTINUE,
        Decision.EXPAND,
    ]
    assert bid == pytest.approx(0.44272297238) and ask > bid


@pytest.mark.parametrize(
    ("approximate", "values"),
    [
        (False, [1004.611592, 1005.1441732, 1005.064443, 1004.9304493, 1004.7339792]),
        (True, [1004.8543206, 1004.7672302, 1004.6808723, 1004.5952485, 1004.5103603]),
    ],
)
def test_table_14_5(approximate, values, strict):
    def work():
        tree = quarterly(np.exp(0.06))
        investor = implied_investor(
            tree,
            expected_return=np.array([0.15] * 6 + [0.01]),
            correlation=np.array([-0.4, -0.2, 0, 0.2, 0.4, 0.6, 0]),
            traded_return=0.08,
            traded_vol=0.2,
            approximate=approximate,
        )
        salvage = Abandon(np.array([[900.0], [1105.0]]))
        return (
            investor,
            value_project(tree, salvage, investor=investor),
            value_project(tree, salvage),
        )

    investor, held, traded = compiled(work)
    assert_allclose(held.value[0], [*values, np.nan, np.nan])
    assert traded.value[0, 0] == pytest.approx(1002.1540565)
    assert investor.status.tolist() == [Status.OK] * 5 + [
        Status.BAD_PROBABILITY,
        Status.NO_SOLUTION,
    ]
    if approximate:
        assert_allclose(
            investor.risk_aversion[::2][:3], [0.030267866911, 0.022568955506, 0.024065374587]
        )
    else:
        assert traded.decisions[1, :2, 1, 0].tolist() == [Decision.ABANDON] * 2
        assert held.decisions[1, :2, 1, 4].tolist() == [Decision.ABANDON, Decision.CONTINUE]
        assert held.values[1, 1, 1, 4] == pytest.approx(1108.2355539)


def test_with_a_payout_deferring_is_a_call_and_abandoning_a_put():
    def work():
        tree = crr_lattice(100.0, 5.0, 0.04, 0.3, steps=30, dividend_yield=0.06)
        investor = implied_investor(tree, expected_return=0.12)
        return (
            value_project(tree, Defer(105.0)),
            value_project(tree, Abandon(70.0)).option_value,
            value_project(tree, investor=investor).value,
            value_vanilla(
                tree, np.array([105.0, 70.0]), is_call=np.array([True, False]), is_american=True
            ),
        )

    deferred, abandonment, bare, (call, put) = compiled(work)
    assert_allclose([deferred.value, abandonment, bare], [call, put, 100])
    assert not deferred.starts[0, 0] and deferred.starts[20, 20]
    (axis,) = plot_decisions(deferred).axes
    assert [len(dots.get_offsets()) for dots in axis.collections] == [
        31 * 16,
        deferred.starts.sum(),
    ]


def test_options_interact_and_their_value_has_a_slope():
    def value(salvage):
        tree = crr_lattice(100.0, 3.0, 0.04, 0.35, steps=12)
        return value_project(
            tree, Abandon(salvage), Instalment(30.0, [4, 8]), Defer(35.0, [0, 1, 2])
        ).value

    values, slopes = compiled(
        lambda: jax.vmap(jax.value_and_grad(value))(np.array([20.0, 20.0001, np.nan]))
    )
    assert 0 < slopes[0] == pytest.approx((values[1] - values[0]) * 1e4, rel=1e-5)
    assert np.isnan(values[2])


def test_a_correlation_needs_a_traded_asset():
    with pytest.raises(ValueError, match="traded_vol"):
        implied_investor(None, expected_return=0.1, correlation=0.3)
