"""What an implied tree asks of a smile, and the straight-line smile of the DAX study."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, ArrayLike, Float

from trees.arrays import broadcast_floats


class Smile(Protocol):
    """Implied volatility, elementwise. One that is a pytree can also be an argument of jit."""

    def __call__(self, strike: Array, years: Array, /) -> Array: ...


class LinearSmile(NamedTuple):
    """vol = intercept + slope * strike, at every maturity."""

    intercept: ArrayLike
    slope: ArrayLike

    def __call__(self, strike: ArrayLike, years: ArrayLike = 0.0) -> Float[Array, "..."]:
        intercept, slope, strike = broadcast_floats(self.intercept, self.slope, strike)
        return intercept + slope * strike
