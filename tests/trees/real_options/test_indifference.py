import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled
from trees import Status
from trees.real_options import (
    TradedAsset,
    certainty_equivalent,
    implied_risk_aversion,
    indifference_price,
    joint_probabilities,
)

STOCK = TradedAsset(20.0, 25.0, 16.0)
PAYOFFS = np.array([[8.0, 6.0], [8.0, 6.0]])
BELIEFS = np.array(
    [
        [[0.25, 0.25], [0.25, 0.25]],
        [[0.2, 0.3], [0.375, 0.125]],
        [[0.3, 0.2], [0.375, 0.125]],
        [[0.3, 0.2], [0.125, 0.375]],
    ]
).transpose(1, 2, 0)


def test_example_14_9(strict):
    aversion = np.array([[1.0], [2.0], [3.0]])
    price = compiled(
        lambda: indifference_price(
            PAYOFFS, BELIEFS, traded=STOCK, gross_rate=1.0, risk_aversion=aversion
        )
    )
    asks = [
        [7.4337808305, 7.6625013737, 7.7697761682],
        [7.485379745, 7.690426602, 7.7885065872],
        [7.6559502901, 7.7988984777, 7.8632112192],
        [7.2995133288, 7.5652965909, 7.7014290778],
    ]
    bids = [
        [6.5662191695, 6.3374986263, 6.2302238318],
        [6.7004866712, 6.4347034091, 6.2985709222],
        [6.8710572163, 6.5431752848, 6.3732755542],
        [6.514620255, 6.309573398, 6.2114934128],
    ]
    hedges = [
        [0, 0, 0],
        [0.054212402137, 0.033755137518, 0.023174938366],
        [0.020098293111, 0.012060762387, 0.0082340119744],
        [-0.069010947206, -0.046339709314, -0.032211523372],
    ]
    assert_allclose([price.ask.T, price.bid.T, price.hedge.T], [asks, bids, hedges], atol=1e-9)


def test_the_seller_is_indifferent_at_the_ask_and_holds_the_best_hedge():
    beliefs = BELIEFS[..., 1]
    price = compiled(
        lambda: indifference_price(
            PAYOFFS, beliefs, traded=STOCK, gross_rate=1.05, risk_aversion=0.7
        )
    )

    def utility(shares, owed):
        wealth = shares * (np.array([[16.0], [25.0]]) - 21) - owed
        return -(beliefs * np.exp(-0.7 * wealth)).sum()

    owed, best = PAYOFFS - 1.05 * price.ask, price.holding + price.hedge
    assert utility(best, owed) == pytest.approx(utility(price.holding, 0))
    for nudge in (-1e-3, 1e-3):
        assert utility(best + nudge, owed) < utility(best, owed)
        assert utility(price.holding + nudge, 0) < utility(price.holding, 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_from_risk_neutral_to_the_worst_case(dtype):
    aversion = np.array([0, 1e-9, 1e-4, 1e-2, 0.1, 1e4], dtype)

    def value(aversion):
        return certainty_equivalent(
            jnp.array([8, 6], dtype), jnp.array([0.5, 0.5], dtype), aversion
        )

    values, slopes = compiled(lambda: jax.vmap(jax.value_and_grad(value))(aversion))
    assert values.dtype == dtype
    assert_allclose(values, [7, 7, 6.99995, 6.995, 6.950083, 6.0000693], atol=2e-6)
    assert_allclose(slopes[:4], -0.5, atol=1e-4)


def test_example_14_20(strict):
    outcomes = 1000 * np.exp([[-0.06, 0.06]] * 2)
    market = {"traded": TradedAsset(*100 * np.exp([0, 0.1, -0.1])), "gross_rate": 1.0125}

    def work():
        beliefs = joint_probabilities(
            outcomes,
            mean=1000 * np.exp(0.0375),
            traded_up_probability=0.57585936435,
            correlation=np.array([0.4, 0, -0.4, 0.6, -0.55]),
        )
        aversion = implied_risk_aversion(1000.0, outcomes, beliefs, **market).value
        guaranteed = np.maximum(outcomes, 1000)
        return (
            beliefs,
            aversion,
            indifference_price(guaranteed, beliefs, risk_aversion=aversion, **market).bid,
        )

    beliefs, aversion, value = compiled(work)
    assert_allclose(
        beliefs[..., 0].ravel(), [0.16203943077, 0.26210120488, 0.034713741607, 0.54114562274]
    )
    assert_allclose(aversion, [0.020130617358, 0.016927889378, 0.028039970708, np.nan, np.nan])
    assert_allclose(value[:3], [1029.9719013, 1030.6296058, 1030.131629])


def test_four_distinct_outcomes_get_their_mean_and_correlation():
    outcomes = np.array([[90.0, 108.0], [96.0, 120.0]])
    beliefs = compiled(
        lambda: joint_probabilities(
            outcomes, mean=104.0, traded_up_probability=0.6, correlation=-0.2
        )
    )
    moments = np.cov([outcomes.ravel(), [0, 0, 1, 1]], aweights=beliefs.ravel(), ddof=0)
    assert (beliefs * outcomes).sum() == pytest.approx(104)
    assert moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]) == pytest.approx(-0.2)


def test_implied_risk_aversion_has_a_slope_and_says_when_there_is_none():
    def implied(price):
        found = implied_risk_aversion(price, PAYOFFS, BELIEFS[..., 0], traded=STOCK, gross_rate=1.0)
        return found.value, found.status

    prices = np.array([6.5662191695, 7.1, 5.9, np.nan])
    value, slope, status = compiled(
        lambda: jax.jvp(implied, (prices,), (np.ones(4),), has_aux=True)
    )
    assert_allclose(value, [1, np.nan, np.nan, np.nan])
    assert slope[0] == pytest.approx(1 / (np.log(np.cosh(1)) - np.tanh(1)))
    assert status.tolist() == [
        Status.OK,
        Status.NO_SOLUTION,
        Status.NO_SOLUTION,
        Status.INVALID_INPUT,
    ]
