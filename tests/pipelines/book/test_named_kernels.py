"""The banded kernels equal the general induction."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pipelines.book import price_book
from tests.devices import assert_portable
from tests.pipelines.book.books import GREEKS, arguments_of, book_of, random_book
from trees import Dividends, tree_price

slow = partial(pytest.param, marks=pytest.mark.slow)


def wild_book(count=600):
    """Far strikes, strong drifts and negative rates, which move the band."""
    random = np.random.default_rng(7)
    book = random_book(count, seed=6).assign(
        vol=np.exp(random.uniform(np.log(0.03), np.log(1.5), count)),
        years=np.exp(random.uniform(np.log(0.004), np.log(8), count)),
        rate=random.uniform(-0.03, 0.12, count),
        dividend_yield=random.uniform(-0.04, 0.12, count) * (random.random(count) < 0.8),
        exercise=np.where(random.random(count) < 0.85, "american", "european"),
    )
    distance = random.normal(0, 3, count) * book["vol"] * np.sqrt(book["years"])
    return book.assign(strike=100 * np.exp(distance.clip(-3, 3)))


def assert_same(found, expected):
    ok = (found["status"] == "ok").to_numpy()
    assert ok.mean() > 0.9
    assert_allclose(found["price"], expected, rtol=1e-10, atol=2e-8)


@pytest.mark.parametrize(
    "tree, steps",
    [
        ("crr", 256),
        slow("crr", 3),
        slow("jarrow-rudd", 150),
        slow("tian", 150),
        slow("leisen-reimer", 150),
        slow("bbsr", 150),
    ],
)
def test_prices(tree, steps):
    book = wild_book()
    expected = jax.jit(partial(tree_price, tree=tree, steps=steps))(**arguments_of(book))
    assert_same(price_book(book, tree=tree, steps=steps), expected)


@pytest.mark.slow
def test_prices_with_dividends():
    book = random_book(200, seed=8).assign(dividends="0.2:1.5; 0.5:3%, 1.1:2 9:1")
    dividends = Dividends(np.array([0.2, 0.5, 1.1]), np.array([1.5, 0, 2]), np.array([0, 0.03, 0]))
    expected = jax.jit(partial(tree_price, steps=120))(**arguments_of(book), dividends=dividends)
    assert_same(price_book(book, tree="crr", steps=120), expected)


@pytest.mark.slow
def test_greeks_on_crr_have_no_sawtooth():
    book = random_book(500, seed=3)
    found, truth = price_book(book, tree="crr", greeks=True), price_book(book, greeks=True)
    assert np.quantile(abs(found["delta"] - truth["delta"]), 0.99) < 0.002
    for name, floor in (("gamma", 1e-3), ("theta", 1), ("vega", 1), ("rho", 1)):
        error = abs(found[name] - truth[name]) / np.maximum(abs(truth[name]), floor)
        assert np.quantile(error, 0.97) < 0.02, name


@pytest.mark.slow
def test_accelerator_layout_and_float32():
    book = random_book(100, seed=9).assign(type="put", exercise="american", dividend_yield=0.0)
    expected = price_book(book, tree="crr", greeks=True)
    found = assert_portable(lambda: price_book(book, tree="crr", greeks=True, precision="float32"))
    assert_allclose(found["price"], expected["price"], atol=2e-3)
    assert_allclose(found["delta"], expected["delta"], atol=1e-3)
    close = np.isclose(found[GREEKS], expected[GREEKS], rtol=0.02, atol=0.002)
    assert close.mean() > 0.98


def test_status_says_how_many_steps_are_needed():
    book = book_of({"vol": 0.006}, {"vol": 1e-4}, {}, rate=0.12)
    status = price_book(book, tree="crr", steps=256)["status"]
    assert status[0].startswith("too_few_steps: the crr tree needs at least 401 steps")
    assert "the limit is 20000" in status[1]
    assert status[2] == "ok"
