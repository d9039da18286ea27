import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled, every_path, ten_steps, uneven
from trees import crr_lattice
from trees.contracts import value_chooser, value_compound, value_forward_start, value_vanilla

BOTH = np.array([True, False])


def test_exercises_4_12_to_4_17(strict):
    def work():
        tree = ten_steps()
        return (
            value_vanilla(tree, 90.0, is_call=BOTH),
            value_chooser(tree, 90.0, choice_step=jnp.array([0, 5, 10])),
            value_compound(tree, 90.0, outer_strike=4.5, outer_step=5, outer_is_call=BOTH),
            value_forward_start(tree, start_step=3, is_call=BOTH),
        )

    vanillas, choosers, compounds, forward_starts = compiled(work)
    assert_allclose(vanillas, [10.7135157594, 3.79398693422])
    assert_allclose(choosers, [vanillas.max(), 12.9478473297, vanillas.sum()])
    assert compounds[0] == pytest.approx(7.14474399277)
    assert compounds[0] - compounds[1] == pytest.approx(vanillas[0] - 4.5 * np.exp(-0.04))
    assert_allclose(forward_starts, [8.78688029715, 3.88540252729])


def test_forward_start_on_uneven_nodes_is_its_sum_over_paths():
    tree = uneven()
    paths, weights = every_path(tree)
    value = compiled(lambda: value_forward_start(tree, start_step=2, moneyness=1.05))
    assert value == pytest.approx(weights @ np.maximum(paths[:, -1] - 1.05 * paths[:, 2], 0))


def test_american_styles_reduce_to_the_american_put(strict):
    def work():
        tree = crr_lattice(100.0, 1.0, 0.08, jnp.array([0.2, 0.3]), steps=6)
        ratio, put = jnp.array([[1.2], [1.25], [1.3]]), {"is_call": False, "is_american": True}
        return (
            value_vanilla(tree, 100 * ratio, **put),
            value_forward_start(tree, start_step=0, moneyness=ratio, **put),
            value_chooser(tree, 100 * ratio, choice_step=0, is_american=True),
            value_compound(
                tree, 100 * ratio, outer_strike=0.0, outer_step=3, outer_is_american=True, **put
            ),
        )

    put, *others = compiled(work)
    assert_allclose(others, [put] * 3)
