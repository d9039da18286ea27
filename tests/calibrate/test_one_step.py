import numpy as np
import pytest
from numpy.testing import assert_allclose

from calibrate.one_step import (
    one_step_from_call,
    one_step_from_strikes,
    parity_gross_rate,
    weighted_line,
)
from tests.trees.contracts.textbook import compiled
from trees import Status
from trees.contracts import value_vanilla


def test_the_regression_of_example_2_48(strict):
    x, y = np.array([10.5, 11, 11.5, 12, 12.5]), np.array([1.36, 0.95, 0.62, 0.38, 0.2])
    interest = np.array([56, 662, 941, 969, 268])
    line, origin = compiled(
        lambda: [weighted_line(x, y, interest, through_origin=flag) for flag in (False, True)]
    )
    assert_allclose(line, [-0.537840337306, 6.84361713982])
    assert_allclose(origin, [6.7387948895 / 135.405473066, 0], atol=1e-10)


def test_the_tree_of_exercise_2_46(strict):
    def work():
        calls, interest = (
            np.array([0.36, 0.19, 0.12, 0.06, 0.06]),
            np.array([171, 316, 475, 802, 594]),
        )
        tree = one_step_from_strikes(
            np.linspace(17.5, 19.5, 5), calls, 16.96, 1.0042, weights=interest
        )
        return tree, value_vanilla(tree.lattice(), 17.0, is_call=False)

    tree, put = compiled(work)
    assert tree.status == Status.OK
    assert_allclose(
        [tree.probability, tree.up, tree.down, put],
        [0.124273302462, 1.1604668822, 0.982024358248, 0.300746004292],
    )


def test_calls_that_fit_no_tree_get_a_status():
    strikes = np.array([[95.0, 100, 105], [100, 100, 100], [95, 100, 105], [80, 100, 130]]).T
    calls = np.array([[4.0, 5, 6], [5, 5, 5], [7, np.nan, 2], [20, 2, 0.01]]).T
    tree = compiled(lambda: one_step_from_strikes(strikes, calls, 100.0, 1.0))
    expected = [Status.ARBITRAGE, Status.NOT_IDENTIFIABLE, Status.INVALID_INPUT, Status.NO_SOLUTION]
    assert tree.status.tolist() == expected


def test_one_call_is_repriced():
    """Exercises 2.47 and 3.22."""
    calls, forwards = np.array([10.0, 4.0, 3.0, 200.0]), np.array([105.0, 99.0, 105.0, 105.0])

    def work():
        tree = one_step_from_call(calls, 100.0, 1.05, forward=forwards)
        return tree, value_vanilla(tree.lattice(), 100.0)

    tree, repriced = compiled(work)
    assert tree.up[0] == pytest.approx((1 + 1.05 * 0.1) / (1.05 * 0.9))
    assert_allclose(repriced[:2], calls[:2])
    assert tree.status.tolist() == [Status.OK, Status.OK, Status.ARBITRAGE, Status.ARBITRAGE]


def test_the_rate_bound_of_example_2_32():
    assert compiled(lambda: parity_gross_rate(1.2, 0.45, 16.85, 16.0)) == pytest.approx(
        0.993788819876
    )
