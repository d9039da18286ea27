import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.trees.contracts.textbook import compiled
from trees.contracts import capm_value, risk_and_return


def test_the_leverage_of_section_1_1():
    ends = np.array([[16.85, 1.2], [18, 2], [15, 0]])
    returns = compiled(lambda: risk_and_return(*ends, 1.0, real_probability=0.5))
    assert_allclose([returns.up, returns.down], [[0.068249258, 2 / 3], [-0.109792285, -1]])


def test_a_fair_claim_lies_on_the_security_market_line():
    """Example 2.1's claim, at a risk-neutral probability of 1/2 and a real one of 0.7."""
    stock = risk_and_return(5.0, 20 / 3, 40 / 9, 10 / 9, real_probability=0.7)
    price = capm_value(2.0, 7.0, 10 / 9, benchmark=stock)
    claim = risk_and_return(price, 2.0, 7.0, 10 / 9, real_probability=0.7)
    assert price == pytest.approx(4.05)
    assert claim.excess == pytest.approx(claim.beta(stock) * stock.excess)
    assert claim.price_of_risk == pytest.approx(0.2 / np.sqrt(0.21))
    assert claim.covariance(stock) == pytest.approx(0.21 * (-5 / 4.05) * (4 / 9))
