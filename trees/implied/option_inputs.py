"""The option prices from which a level of a forward-built implied tree is solved."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def crr_forward_price(
    spot: Array, strike: Array, side: Array, jump: Array, growth: Array, level: Array, steps: int
) -> Array:
    """The undiscounted CRR price of a call (`side` 1) or put (-1) that expires at `level`.

    `jump` is vol sqrt(dt), and `level` (at most `steps`) may be traced. Only the option that is
    out of the money at the spot is summed, from the centre outward. That takes half the terms,
    cannot underflow where it matters, and gives the other option by parity.
    """
    outward = jnp.where(strike >= spot, 1, -jnp.ones_like(strike))
    out = jnp.exp(outward * jump)
    back = 1 / out
    leaving = (growth - back) / (out - back)
    returning = 1 - leaving
    returns = (level - 1) // 2  # inward moves on the way to the first node beyond the spot
    even = level % 2 == 0
    weight = jnp.asarray(_central_weights(steps), strike.dtype)[level]
    weight = weight * _power(4 * leaving * returning, returns, steps // 2)
    weight = weight * jnp.where(even, leaving * leaving, leaving)
    node = spot * jnp.where(even, out * out, out)
    odds, spacing = leaving / returning, out * out

    terms = (steps + 1) // 2
    further = jnp.arange(terms, dtype=jnp.int32)
    ratios = jnp.maximum(returns - further, 0).astype(strike.dtype) / (
        level - returns + further + 1
    ).astype(strike.dtype)

    def add(carry: tuple, ratio: Array) -> tuple[tuple, None]:
        total, weight, node = carry
        total = total + weight * jnp.maximum(node - outward * strike, 0)
        return (total, weight * (odds * ratio), node * spacing), None

    start = (jnp.zeros_like(weight), weight, outward * node)
    (price, _, _), _ = jax.lax.scan(add, start, ratios, unroll=True if terms <= 32 else 16)
    parity = side * (spot * _power(growth, level, steps) - strike)
    return jnp.where(outward == side, price, price + parity)


def _central_weights(steps: int) -> np.ndarray:
    """C(n, k) / 4^k for k = (n - 1) // 2, by level n."""
    returns = [max(level - 1, 0) // 2 for level in range(steps + 1)]
    return np.array([math.comb(level, k) / 4**k for level, k in enumerate(returns)])


def _power(base: Array, exponent: Array, largest: int) -> Array:
    """An integer power by squaring, which vectorises where `pow` does not."""
    result = jnp.ones_like(base)
    for bit in range(largest.bit_length()):
        result = jnp.where((exponent >> bit) & 1 == 1, result * base, result)
        base = base * base
    return result
