import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trees import Status, StoredLattice, roll_back, state_prices


def geometric_nodes(spot, up, down, steps):
    level, ups = np.indices((steps + 1, steps + 1))
    return spot * up**ups * down ** (level - ups)


def test_the_books_three_step_call_and_american_put(strict):
    # van der Hoek and Elliott (2006), Examples 5.1 and 7.1.
    tree = StoredLattice.from_nodes(geometric_nodes(80.0, 1.5, 0.5, 3), discount=1 / 1.1)
    call = roll_back(tree, jnp.maximum(tree.nodes(3) - 80, 0), history=True)
    np.testing.assert_allclose(call[1, :2], [2.97520661157, 60.4958677686])
    assert call[0, 0] == pytest.approx(34.0796393689)
    put = roll_back(
        tree,
        jnp.maximum(80 - tree.nodes(3), 0),
        adjust=lambda level, held: jnp.maximum(held, 80 - tree.nodes(level)),
    )
    assert put[0] == pytest.approx(18.5123966942)


def test_forward_and_backward_induction_agree_under_node_dependent_rates():
    rng = np.random.default_rng(0)
    discounts = rng.uniform(0.97, 1.01, (12, 13))
    tree = StoredLattice.from_nodes(geometric_nodes(50.0, 1.1, 0.9, 12), discount=discounts)
    claims = rng.normal(size=(13, 4))
    prices = state_prices(tree, history=True)
    np.testing.assert_allclose(roll_back(tree, claims)[0], prices[-1] @ claims)
    np.testing.assert_allclose((prices * tree.node_values).sum(axis=1), 50)
    assert tree.check() == Status.OK


def test_trailing_batch_axes_equal_vmap(strict):
    nodes = np.stack([geometric_nodes(100.0, up, 1 / up, 6) for up in (1.05, 1.1, 1.2)], axis=-1)
    discounts = jnp.array([0.99, 0.98, 0.97])

    def prices(values, discount):
        return state_prices(StoredLattice.from_nodes(values, discount=discount))

    mapped = jax.vmap(prices, in_axes=-1, out_axes=-1)(nodes, discounts)
    np.testing.assert_allclose(prices(nodes, discounts), mapped)


def test_arbitrage_gets_a_status():
    tree = StoredLattice.from_nodes(geometric_nodes(5.0, 1.33, 1.13, 2), discount=0.9)
    assert tree.check() == Status.BAD_PROBABILITY
