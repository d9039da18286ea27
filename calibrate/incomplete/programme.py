"""The one call to the solver."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, linprog

from trees.status import Status

_OUTCOMES = {0: Status.OK, 2: Status.NO_SOLUTION, 3: Status.ARBITRAGE}
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def minimise(cost: np.ndarray, **constraints: Any) -> tuple[OptimizeResult, Status]:
    """`linprog` with variables free in sign, unless `bounds` says otherwise.

    An infeasible programme is `NO_SOLUTION`, and an unbounded one `ARBITRAGE`.
    """
    constraints.setdefault("bounds", (None, None))
    result = linprog(cost, method="highs", options=_TOLERANCES, **constraints)
    if result.status != 0:
        # Presolve can tell that there is no optimum, but not always why.
        options = {**_TOLERANCES, "presolve": False}
        result = linprog(cost, method="highs", options=options, **constraints)
    return result, _OUTCOMES.get(result.status, Status.NOT_CONVERGED)


def finite_array(name: str, values: Any, ndim: int) -> np.ndarray:
    """The values as float64, or a ValueError that names what is wrong with them."""
    array = np.asarray(values, dtype=float)
    if array.ndim != ndim or array.size == 0:
        raise ValueError(f"{name} must have {ndim} nonempty axes, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite at {np.argwhere(~np.isfinite(array))[0].tolist()}")
    return array
