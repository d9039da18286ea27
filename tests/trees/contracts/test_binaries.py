import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled, ten_steps
from trees import state_prices
from trees.contracts import value_binary, value_contingent_premium, value_vanilla

BOTH = np.array([True, False])


def test_exercise_4_16(strict):
    def work():
        tree = ten_steps()
        return (
            value_binary(tree, 90.0, is_call=BOTH, smooth=False),
            state_prices(tree)[5],
            value_contingent_premium(tree, 90.0, paid_now=np.array([0, 1.0]), smooth=False),
        )

    binaries, tie, premiums = compiled(work)
    assert_allclose(binaries, [0.459986488926, 0.246087366408])
    assert tie == pytest.approx(0.217042491053)
    assert_allclose(premiums, [23.29093575, 10.7135157594])


def test_smooth_binaries_leave_nothing_to_a_tie():
    values = compiled(lambda: value_binary(ten_steps(), 90.0, is_call=BOTH))
    assert values.sum() == pytest.approx(np.exp(-0.08))
    assert values[0] == pytest.approx(0.5704, abs=0.005)  # Black-Scholes


def test_a_share_less_the_strike_is_the_call():
    def work():
        tree = ten_steps()
        gap = value_binary(tree, 95.0, cash=-95.0, shares=1.0, smooth=False)
        return gap, value_vanilla(tree, 95.0), value_contingent_premium(tree, 1e4)

    gap, call, never_paid = compiled(work)
    assert gap == pytest.approx(call)
    assert np.isnan(never_paid)
