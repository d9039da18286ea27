import jax
import numpy as np
import pytest

from pipelines.errors import InputError
from pipelines.plots.implied import plot_density, plot_local_vol, plot_membership
from trees import Status
from trees.implied import FuzzyPrice, fitted_tree


@pytest.fixture(scope="module")
def tree():
    return jax.jit(lambda: fitted_tree(100.0, 1.0, 0.03, np.full(7, 0.2), steps=60))()


def test_the_density_drawn_has_unit_area(tree):
    (line,) = plot_density({"$5 trees": tree}).axes[0].lines
    assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1)


def test_a_flat_tree_is_drawn_at_its_volatility(tree):
    figure = plot_local_vol(tree)
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array().compressed(), 0.2)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_membership_outlines_the_cuts_and_refuses_a_failed_price():
    level = np.linspace(0, 1, 3)
    price = FuzzyPrice(level, 1 + level, 6 - 4 * level, Status.OK)
    outline, crisp = plot_membership(price).axes[0].lines
    assert outline.get_xdata().tolist() == [1, 1.5, 2, 2, 4, 6]
    assert crisp.get_xdata()[0] == pytest.approx(2.75)
    with pytest.raises(InputError, match="bad_probability"):
        plot_membership(price._replace(status=np.int32(Status.BAD_PROBABILITY)))
