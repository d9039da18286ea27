import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pipelines.errors import InputError
from pipelines.plots.lattice import plot_lattice
from trees import ConstantLattice

build = jax.jit(ConstantLattice.from_factors, static_argnames="steps")


def test_draws_each_node_once_and_marks_the_exercised():
    exercised = np.zeros((3, 3), bool)
    exercised[1, 0] = exercised[0, 2] = True  # the second is padding
    (axis,) = plot_lattice(build(80.0, 1.5, 0.5, 1.1, steps=2), exercised=exercised).axes
    held, marked = (dots.get_offsets() for dots in axis.collections[2:])
    assert_allclose(held, [[0, 80], [1, 120], [2, 20], [2, 60], [2, 180]])
    assert_allclose(marked, [[1, 40]])


def test_refuses_a_batch():
    with pytest.raises(InputError, match="one tree"):
        plot_lattice(build(np.array([80.0, 90.0]), 1.5, 0.5, 1.1, steps=2))
