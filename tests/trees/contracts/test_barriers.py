import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled, every_path, four_steps, reference, uneven
from trees import StoredLattice, crr_lattice
from trees.contracts import (
    value_barrier,
    value_booster,
    value_double_barrier,
    value_no_touch,
    value_touch,
    value_vanilla,
)


def test_node_barriers_of_section_7_2(strict):
    def work():
        tree, terms = four_steps(), {"barrier": 120.0, "is_up": True, "continuous": False}
        strikes, knock_in = jnp.array([80.0, 95.0, 80.0]), jnp.array([False, True, True])
        return (
            value_barrier(tree, strikes, is_in=knock_in, **terms),
            value_vanilla(tree, strikes[:2]),
            value_barrier(tree, 80.0, monitored=[3, 4], **terms),
            value_touch(tree, upper=120.0, continuous=False),
        )

    barriers, vanillas, partial, touch = compiled(work)
    assert_allclose(barriers, [6.25582804571, 12.0300766067, 18.208737661])
    assert_allclose(vanillas, [24.4645657067, 13.4994242162])
    assert partial == pytest.approx(7.43130613336)  # Exercise 7.19
    assert touch == pytest.approx(0.418875725271)
    assert barriers[0] / (1 - touch) == pytest.approx(10.7650434128)  # Example 7.10


@pytest.mark.parametrize(
    ("level", "expected"),
    [
        (1, [8.34759748181, 4.60447835026]),
        (2, [6.55012239386, 10.0875811572, 0]),
        (3, [0.994842009827, 11.4775177641, 9.1290038286, 0]),
    ],
)
def test_node_values_of_example_7_10(level, expected):
    def work():
        spots = four_steps().nodes(level)[: level + 1]
        rest = crr_lattice(spots, 1 - level / 4, 0.05, 0.2, steps=4 - level)
        return value_barrier(rest, 80.0, barrier=120.0, is_up=True, continuous=False)

    assert_allclose(compiled(work), expected)


def test_a_missing_or_crossed_barrier_is_not_taken_for_none():
    lower = np.array([np.nan, 130.0])
    assert np.isnan(compiled(lambda: value_touch(uneven(), lower=lower, upper=120.0))).all()


def test_booster_of_exercise_7_17():
    def work():
        tree = crr_lattice(100.0, 1.0, 0.1, jnp.array([0.15, 0.2, 0.25, 0.3]), steps=10)
        return value_booster(tree, lower=85.0, upper=115.0, continuous=False)

    assert_allclose(compiled(work), [6.49931614394, 6.16291033119, 4.75312135978, 3.66449037753])


def test_node_barriers_are_their_sums_over_paths():
    tree = uneven()
    paths, weights = every_path(tree)
    alive = ((paths > 78) & (paths < 128)).all(axis=1)
    call = np.maximum(paths[:, -1] - 92, 0)
    terms = {"lower": 78.0, "upper": 128.0, "continuous": False}
    values = compiled(
        lambda: [
            value_double_barrier(tree, 92.0, **terms),
            value_double_barrier(tree, 92.0, is_in=True, rebate=3.0, **terms),
            value_no_touch(tree, **terms),
        ]
    )
    assert_allclose(values, np.array([alive * call, np.where(alive, 3, call), alive]) @ weights)


def test_corrected_in_and_out_add_to_the_vanilla(strict):
    tree, flags = uneven(), jnp.array([False, True])
    levels = jnp.linspace(70.0, 135.0, 14)[:, None]
    values, vanilla = compiled(
        lambda: (
            value_barrier(tree, 97.0, barrier=levels, is_up=levels > 95, is_in=flags),
            value_vanilla(tree, 97.0),
        )
    )
    assert_allclose(values.sum(axis=1), vanilla)
    assert (values >= -1e-12).all()


@pytest.mark.parametrize(("continuous", "least", "most"), [(True, 0, 0.006), (False, 0.2, 0.5)])
def test_haug_table_at_400_steps(shared, continuous, least, most):
    row = reference(shared, "barrier_european_haug")

    @jax.jit
    def price(row):
        tree = crr_lattice(
            row["spot"], row["t"], row["r"], row["vol"], steps=400, dividend_yield=row["q"]
        )
        terms = {name: row[name] for name in ("barrier", "is_up", "is_in", "rebate", "is_call")}
        return value_barrier(tree, row["strike"], continuous=continuous, **terms)

    assert least < np.abs(price(row) - row["value"]).max() < most


def test_the_correction_holds_on_uneven_nodes():
    """Without drift, a down-and-out call struck at its barrier is worth spot less barrier."""
    tree = StoredLattice.from_nodes(uneven().node_values, discount=1.0)
    levels = jnp.linspace(70.0, 99.0, 30)
    values = compiled(lambda: value_barrier(tree, levels, barrier=levels, is_up=False))
    assert_allclose(values, 100 - levels)


@pytest.mark.slow
def test_corrected_price_has_a_slope_in_the_barrier():
    tree = crr_lattice(100.0, 0.5, 0.08, 0.25, steps=100)
    levels = jnp.linspace(88.0, 96.0, 81)

    def price(level):
        return value_barrier(tree, 100.0, barrier=level, is_up=False)

    values, slopes = compiled(lambda: jax.vmap(jax.value_and_grad(price))(levels))
    assert (slopes < 0).all()
    assert np.trapezoid(slopes, levels) == pytest.approx(values[-1] - values[0], rel=0.01)
