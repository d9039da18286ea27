"""Binomial trees as pure JAX functions on arrays and pytrees."""

from trees.batch import Kernel, run_batch, use_layout
from trees.black_scholes import black_scholes
from trees.induction import roll_back, state_prices
from trees.lattice import Lattice, StoredLattice
from trees.status import Status

__all__ = [
    "Kernel",
    "Lattice",
    "Status",
    "StoredLattice",
    "black_scholes",
    "roll_back",
    "run_batch",
    "state_prices",
    "use_layout",
]
