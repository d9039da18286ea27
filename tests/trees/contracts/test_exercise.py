import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pipelines.plots.frontier import plot_frontier
from tests.trees.contracts.textbook import compiled, every_path, four_steps, three_steps, uneven
from trees import Dividends, crr_lattice
from trees.contracts import exercise_frontier, value_claim, value_vanilla


def early_nodes(frontier):
    return np.argwhere(frontier.exercised[:-1]).tolist()


def test_american_put_of_example_7_1(strict):
    flags = jnp.array([False, True])
    values = compiled(lambda: value_vanilla(three_steps(), 80.0, is_call=False, is_american=flags))
    assert_allclose(values, [14.184823441, 18.5123966942], atol=1e-8)
    frontier = compiled(lambda: exercise_frontier(three_steps(), 80.0, is_call=False))
    assert early_nodes(frontier) == [[1, 0], [2, 0], [2, 1]]
    assert_allclose(frontier.price, [np.nan, 40, 60, 30])


def test_frontier_of_example_7_2():
    def work():
        tree = crr_lattice(100.0, 1.0, 0.1, 0.15, steps=10)
        put = value_vanilla(tree, 100.0, is_call=False, is_american=True)
        return put, exercise_frontier(tree, 100.0, is_call=jnp.array([False, True]))

    put, frontier = compiled(work)
    assert put == pytest.approx(3.07621086349)
    assert frontier.node[:-1, 0].tolist() == [-1, -1, 0, 0, 1, 1, 2, 2, 3, 4]
    assert frontier.node[:, 1].tolist() == [-1] * 10 + [6]
    assert_allclose(frontier.years[:, 0], np.linspace(0, 1, 11))
    put_nodes, _ = plot_frontier(frontier, labels=["put", "call"]).axes[0].collections
    assert put_nodes.get_offsets()[2].tolist() == pytest.approx([0.2, 100 * 0.953673256238**2])


def test_calls_are_exercised_just_before_dividends():
    """Examples 10.3, 10.7 and 10.8."""
    shares = Dividends(jnp.array([1.0, 3.0]), fraction=jnp.array([0.05, 0.06]))
    frontier = compiled(lambda: exercise_frontier(three_steps(dividends=shares), 60.0))
    assert early_nodes(frontier) == [[2, 2]]

    @jax.jit
    def with_cash(cash):
        paid = Dividends(jnp.array([2.0, 4.0]), cash=cash)
        return exercise_frontier(crr_lattice(100.0, 4.0, 0.1, 0.15, steps=4, dividends=paid), 80.0)

    assert early_nodes(with_cash(jnp.array([1.0, 0.0]))) == []
    assert early_nodes(with_cash(jnp.array([10.0, 10.0]))) == [[3, 2], [3, 3]]


def test_a_tie_at_zero_rates_is_not_exercise():
    tree = crr_lattice(100.0, 1.0, 0.0, 0.3, steps=40)
    frontier = compiled(lambda: exercise_frontier(tree, 110.0, is_call=jnp.array([True, False])))
    assert not frontier.exercised[:-1].any()


def test_four_step_vanillas_of_example_8_1():
    values = compiled(lambda: value_vanilla(four_steps(), 100.0, is_call=jnp.array([True, False])))
    assert_allclose(values, [9.9705229219, 5.09346537197])


def test_bermudan_runs_from_european_to_american():
    tree = uneven()

    def put(**style):
        return value_vanilla(tree, 105.0, is_call=False, **style)

    european, never, twice, masked, always, american = compiled(
        lambda: [
            put(),
            put(exercise_steps=[]),
            put(exercise_steps=[2, 4]),
            put(exercise_steps=np.arange(7) % 2 == 0),
            put(exercise_steps=range(7)),
            put(is_american=True),
        ]
    )
    assert european == never < twice == masked < always == american


@pytest.mark.parametrize("steps", [[7], [-1], [0.5], np.ones(3, bool)])
def test_a_schedule_off_the_lattice_is_refused(steps):
    with pytest.raises(ValueError, match="steps"):
        value_vanilla(uneven(), 100.0, exercise_steps=steps)


def test_a_users_payoff_is_its_sum_over_paths():
    tree = uneven()
    paths, weights = every_path(tree)
    value = compiled(lambda: value_claim(tree, lambda price: jnp.sin(price / 9)))
    assert value == pytest.approx(weights @ np.sin(paths[:, -1] / 9))


def test_strikes_broadcast_over_a_batch_of_trees(strict):
    vols, strikes = jnp.array([0.1, 0.2, 0.3]), jnp.array([90.0, 110.0])

    def put(strike, vol):
        tree = crr_lattice(100.0, 1.0, 0.05, vol, steps=4)
        return value_vanilla(tree, strike, is_call=False, is_american=True)

    mapped = jax.vmap(jax.vmap(put, (None, 0)), (0, None))
    assert_allclose(*compiled(lambda: (put(strikes[:, None], vols), mapped(strikes, vols))))
