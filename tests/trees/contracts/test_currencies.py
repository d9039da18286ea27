import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled, three_steps
from trees import StoredLattice
from trees.contracts import (
    foreign_view,
    forward_prices,
    implied_up_node,
    value_exchange,
    value_vanilla,
)

BOTH = np.array([True, False])


def test_exercises_3_25_and_3_26():
    canadian, us, yen = 1 + np.array([0.0512, 0.0574, 0.0065]) / 12

    def work():
        nodes = np.array([[1.2195, 1.2195], [1.2821, 1.1905]])
        tree = StoredLattice.from_nodes(nodes, discount=1 / canadian, growth=canadian / us)
        up = tree.up_probability(0)[0]
        yen_up = implied_up_node(0.011377 * canadian / yen, 0.012599, up)
        yen_nodes = jnp.array([[0.011377, 0.011377], [0.012599, yen_up]])
        swap = value_exchange(tree, yen_nodes, receive=93688.0, give=1e7)
        return [
            up,
            yen_up,
            forward_prices(tree)[0, 0],
            swap,
            *value_vanilla(tree, 1.2195, is_call=BOTH),
        ]

    expected = [0.690251915818, 0.0108899955177, 1.21887292451, 1811.50495154]
    assert_allclose(compiled(work), [*expected, 0.0193078499102, 0.0199322612441])


def test_a_call_here_is_a_put_abroad(strict):
    def work():
        tree = three_steps(foreign_gross_rate=1.2)
        abroad = foreign_view(tree)
        return (
            value_vanilla(tree, 70.0, is_american=BOTH),
            value_exchange(tree, np.ones((4, 4)), give=70.0, is_american=BOTH),
            value_vanilla(abroad, 1 / 70, is_call=False, is_american=BOTH),
            abroad.discount(1)[0],
        )

    call, exchange, put, discount = compiled(work)
    assert call[0] > call[1]
    assert_allclose([exchange, 80 * 70 * put], [call, call])
    assert discount == pytest.approx(1 / 1.2)
