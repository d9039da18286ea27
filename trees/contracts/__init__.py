"""Stock and currency contracts.

`value_*` functions take any lattice. `*_price` functions take spot, rate and volatility, pick an
accurate method, and can be differentiated twice.
"""

from trees.contracts.barriers import (
    value_barrier,
    value_booster,
    value_double_barrier,
    value_no_touch,
    value_touch,
)
from trees.contracts.binaries import value_binary, value_contingent_premium
from trees.contracts.exercise import Frontier, exercise_frontier, value_claim, value_vanilla
from trees.contracts.two_stage import value_chooser, value_compound, value_forward_start

__all__ = [
    "Frontier",
    "exercise_frontier",
    "value_barrier",
    "value_binary",
    "value_booster",
    "value_chooser",
    "value_claim",
    "value_compound",
    "value_contingent_premium",
    "value_double_barrier",
    "value_forward_start",
    "value_no_touch",
    "value_touch",
    "value_vanilla",
]
