"""Interest-rate trees from tables: curves, calibration, histories of trees, and pricing."""

from pipelines.rates.building import build_rate_trees
from pipelines.rates.calibration import RateCalibration, calibrate_rates
from pipelines.rates.curves import read_curve
from pipelines.rates.pricing import price_rate_instruments
from pipelines.rates.tree_set import RateTrees, load_rate_trees

__all__ = [
    "RateCalibration",
    "RateTrees",
    "build_rate_trees",
    "calibrate_rates",
    "load_rate_trees",
    "price_rate_instruments",
    "read_curve",
]
