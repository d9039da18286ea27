"""Incomplete markets, as linear programmes solved by SciPy's HiGHS.

These functions take and return NumPy arrays. They do not work under `jit`, `vmap` or `grad`.
"""

from calibrate.incomplete.one_period import MarketCheck, PriceBounds, check_market, price_bounds
from calibrate.incomplete.transaction_costs import CostBounds, Strategy, bounds_with_costs

__all__ = [
    "CostBounds",
    "MarketCheck",
    "PriceBounds",
    "Strategy",
    "bounds_with_costs",
    "check_market",
    "price_bounds",
]
