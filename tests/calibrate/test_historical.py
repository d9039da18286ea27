import numpy as np
from numpy.testing import assert_allclose

from calibrate.historical import historical_vol
from tests.trees.contracts.textbook import compiled
from trees import Status


def test_example_c_1(strict):
    eighths = [0, 1, -1, 0, 4, 2, 7, 7, 7, 6, 6, 8, 9, 7, 7, 10, 11, 11, 10, 14, 16]
    found = compiled(lambda: historical_vol(20 + np.array(eighths) / 8))
    assert_allclose(found[:3], [0.195382314026, 0.0308926563418, 252 * 0.00476550899022])


def test_gaps_do_not_bias_it_and_bad_series_get_a_status():
    random = np.random.default_rng(0)
    prices = np.exp(np.cumsum(random.normal(0, 0.3 / np.sqrt(252), (5000, 3)), axis=0))
    prices[random.random(5000) < 0.4, 0] = np.nan
    prices[7, 1], prices[2:, 2] = 0.0, np.nan
    found = compiled(lambda: historical_vol(prices))
    assert abs(found.vol[0] - 0.3) < 3 * found.standard_error[0] < 0.013
    assert found.status.tolist() == [Status.OK, Status.INVALID_INPUT, Status.NOT_IDENTIFIABLE]
    assert np.isnan(found.vol[1:]).all()
