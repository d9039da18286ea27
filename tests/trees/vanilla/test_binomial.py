"""Appendix A of van der Hoek and Elliott (2006)."""

from functools import partial

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import binom, norm

from trees import binomial_tail
from trees.vanilla.binomial import berry_esseen_bound, normal_approximation, polynomial_normal_cdf


def test_tail_of_example_a_4_rounds_its_threshold_up():
    tail = jax.jit(partial(binomial_tail, trials=10))(np.array([7, 6.2, 0, 11]), 0.2)
    assert_allclose(tail, [0.0008643584, 0.0008643584, 1, 0])


def test_tail_keeps_its_digits_over_many_trials_and_sure_things():
    least, p = np.array([2500, 2900, 1, 5000]), np.array([0.5, 0.5, 0, 1])
    tail = jax.jit(partial(binomial_tail, trials=5000))(least, p)
    assert_allclose(tail, binom.sf(least - 1, 5000, p), rtol=1e-9)


def test_normal_approximation_of_example_a_5_is_within_the_berry_esseen_bound():
    most = np.arange(11.0)
    approximate = jax.jit(partial(normal_approximation, trials=10), static_argnames="continuity")
    plain, corrected = (approximate(most, 0.2, continuity=flag) for flag in (False, True))
    bound = jax.jit(partial(berry_esseen_bound, trials=10))(0.2)
    assert_allclose([plain[6], bound], [0.999217298871, 0.428725793777])
    exact = binom.cdf(most, 10, 0.2)
    assert np.abs(corrected - exact).max() < np.abs(plain - exact).max() < bound


def test_polynomial_explains_the_printed_prices_of_example_c_3():
    vol = np.array([0.2, 0.0969, 0.0948])
    d1 = (0.03 + vol**2 / 2) * 2 / (vol * 2**0.5)
    points = np.concatenate([d1, d1 - vol * 2**0.5, np.linspace(-5, 5, 101)])
    cdf = np.asarray(jax.jit(polynomial_normal_cdf)(points))
    calls = 100 * cdf[:3] - 100 * np.exp(-0.06) * cdf[3:6]
    assert_allclose(calls, [14.0721408068, 8.71435307547, 8.61040099291])
    assert_allclose(cdf, norm.cdf(points), atol=1.2e-5)
