import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

from calibrate import fit


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_finds_the_minimum_in_the_dtype_given(dtype, strict):
    result = fit(rosenbrock, jnp.array([-1.2, 1.0], dtype))
    assert result.converged and result.parameters.dtype == dtype
    np.testing.assert_allclose(result.parameters, 1, atol=100 * jnp.finfo(dtype).eps)


@pytest.mark.parametrize("size", [2, 12])
def test_bounded_problems_match_scipy_on_trailing_axes_and_under_vmap(size):
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(40, 20, size)) + 2 * rng.normal(size=(40, 20, 1))
    targets = 3 * rng.normal(size=(40, 20))
    truth = [
        lsq_linear(a, b, (0, 1), method="bvls").x for a, b in zip(matrices, targets, strict=True)
    ]
    box = {"lower": 0.0, "upper": 1.0, "tolerance": 1e-14}
    trailing = fit(
        lambda x: jnp.einsum("bmp,pb->mb", matrices, x) - targets.T,
        jnp.full((size, 40), 0.5),
        **box,
    )
    mapped = jax.vmap(lambda a, b: fit(lambda x: a @ x - b, jnp.full(size, 0.5), **box))(
        matrices, targets
    )
    assert trailing.converged.all() and mapped.converged.all()
    np.testing.assert_allclose(trailing.parameters.T, truth, atol=1e-5)
    np.testing.assert_allclose(mapped.parameters, truth, atol=1e-5)


def test_only_the_blocks_counted_are_read():
    data = jnp.array([[1.0, 2.0], [3.0, 6.0], [jnp.nan, jnp.nan]])
    result = fit(
        lambda level, block: level - data[block],
        jnp.zeros(1),
        transform=jnp.exp,
        blocks=jnp.int32(2),
    )
    assert jnp.exp(result.parameters[0]) == pytest.approx(3, rel=1e-4)


def test_a_first_order_optimizer_reaches_the_boundary():
    target = jnp.array([0.25, 3.0])
    result = fit(
        lambda x: x - target,
        jnp.zeros(2),
        upper=1.0,
        optimizer=optax.adam(0.05),
        max_iterations=900,
    )
    assert result.converged
    np.testing.assert_allclose(result.parameters, [0.25, 1.0], atol=1e-3)


def test_a_bad_member_is_flagged_and_spares_the_others():
    result = fit(lambda x: x - jnp.array([[2.0, jnp.nan]]), jnp.zeros((1, 2)))
    assert result.converged.tolist() == [True, False]
    assert result.parameters[0, 0] == pytest.approx(2)


def test_the_iteration_limit_is_not_convergence():
    assert not fit(rosenbrock, jnp.array([-1.2, 1.0]), max_iterations=3).converged
