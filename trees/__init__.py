"""Binomial trees as pure JAX functions on arrays and pytrees."""

from trees.batch import Kernel, run_batch, use_layout
from trees.black_scholes import black_scholes
from trees.induction import roll_back, state_prices
from trees.lattice import Lattice, StoredLattice
from trees.status import Status
from trees.vanilla.constant import ConstantLattice
from trees.vanilla.dividends import Dividends
from trees.vanilla.named import (
    crr_lattice,
    crr_steps_needed,
    jarrow_rudd_lattice,
    leisen_reimer_lattice,
    tian_lattice,
)

__all__ = [
    "ConstantLattice",
    "Dividends",
    "Kernel",
    "Lattice",
    "Status",
    "StoredLattice",
    "black_scholes",
    "crr_lattice",
    "crr_steps_needed",
    "jarrow_rudd_lattice",
    "leisen_reimer_lattice",
    "roll_back",
    "run_batch",
    "state_prices",
    "tian_lattice",
    "use_layout",
]
