"""The volatility implied by an American quote."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from trees.arrays import broadcast_floats
from trees.implied_vol import ImpliedVol, implied_vol
from trees.status import Status, first_failure
from trees.vanilla.dividends import Dividends
from trees.vanilla.limits import formula_value
from trees.vanilla.option import Option
from trees.vanilla.pricer import DEFAULT_STEPS, option_price
from trees.vanilla.textbook import blend, lattice_name, tree_price

_MOST_DEVIATION = 10.0  # volatility times the root of time
_MOST_TRIALS = 80


class _Search(NamedTuple):
    low: Array
    high: Array
    vol: Array  # the next to try
    known_vol: Array  # the last tried at which the price was above its floor
    known_miss: Array
    done: Array
    trials: Array


def american_implied_vol(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    *,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    dividends: Dividends | None = None,
    tree: str | None = None,
    steps: int = DEFAULT_STEPS,
) -> ImpliedVol:
    """The volatility at which `option_price`, or `tree_price` on a named `tree`, gives `price`.

    Arguments broadcast. Derivatives come from the implicit function theorem. A quote at its
    zero-volatility value, such as one that is worth exercising, is `NOT_IDENTIFIABLE`.

    >>> put = american_implied_vol(5.0, 90.0, 90.0, 1.0, 0.08, is_call=False, tree="crr", steps=10)
    >>> round(float(put.vol), 4)
    0.2108
    """
    price, spot, strike, years, rate, dividend_yield, call = broadcast_floats(
        price, spot, strike, years, rate, dividend_yield, is_call
    )
    option = Option.of(spot, strike, years, rate, 0 * spot, dividend_yield, call, dividends)
    vol, status = _solve(price, option, tree, steps)
    return ImpliedVol(jnp.where(status == 0, vol, jnp.nan), status.astype(jnp.int32))


def _value(option: Option, tree: str | None, steps: int) -> Array:
    pricer = option_price if tree is None else partial(tree_price, tree=tree)
    return pricer(
        *option[:5],
        dividend_yield=option.dividend_yield,
        is_call=option.sign > 0,
        is_american=True,
        dividends=option.dividends,
        steps=steps,
    )


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
@partial(jax.jit, static_argnums=(2, 3))
def _solve(price: Array, option: Option, tree: str | None, steps: int) -> tuple[Array, Array]:
    """The secant method, with bisection whenever it would leave the bracket."""
    ulp = float(jnp.finfo(price.dtype).eps)
    low, high = jnp.zeros_like(price), _MOST_DEVIATION / jnp.sqrt(option.years)
    if tree is not None and lattice_name(tree) == "crr":
        dt = option.years / blend(tree, steps)[-1][0]
        low = jnp.abs(option.drift) * jnp.sqrt(dt) * (1 + ulp**0.5)
    if tree is None and option.dividends is None:
        floor = formula_value(option)[0]
    else:
        floor = _value(option._replace(vol=low), tree, steps)
    receive = option.as_put(option.strike, option.spot)[0]
    earned = option.as_put(option.rate, option.dividend_yield)[0]
    ceiling = receive * jnp.maximum(jnp.exp(-earned * option.years), 1)
    noise = 32 * ulp * jnp.where(floor > 0, jnp.maximum(option.spot, option.strike), 0)
    status = first_failure(
        (option.invalid | ~jnp.isfinite(price), Status.INVALID_INPUT),
        (
            price < jnp.where(option.years > 0, floor, option.intrinsic) - noise,
            Status.BELOW_LOWER_BOUND,
        ),
        ((option.years == 0) | (price <= floor + noise), Status.NOT_IDENTIFIABLE),
        (price >= ceiling, Status.ABOVE_UPPER_BOUND),
    )

    def improve(search: _Search) -> _Search:
        vol = search.vol
        excess = _value(option._replace(vol=vol), tree, steps) - floor
        # A price leaves its floor as a parabola does, so its root is nearly straight.
        miss = jnp.sqrt(jnp.maximum(excess, 0)) - jnp.sqrt(price - floor)
        low, high = jnp.where(miss < 0, vol, search.low), jnp.where(miss < 0, search.high, vol)
        informative = excess > noise
        secant = vol - miss * (vol - search.known_vol) / (miss - search.known_miss)
        secant = jnp.where(jnp.isnan(search.known_vol), vol * (1 - 0.05 * jnp.sign(miss)), secant)
        # Every fourth late trial halves the bracket, in case the secant only creeps.
        trusted = informative & ((search.trials < 8) | (search.trials % 4 != 0))
        inside = trusted & (secant >= low) & (secant <= high)
        following = jnp.where(inside, secant, jnp.minimum((low + high) / 2, 2 * vol))
        following = jnp.where(search.done | (miss == 0), vol, following)
        return _Search(
            low,
            high,
            following,
            jnp.where(informative, vol, search.known_vol),
            jnp.where(informative, miss, search.known_miss),
            search.done | (jnp.abs(following - vol) <= ulp**0.6 * vol),
            search.trials + 1,
        )

    european = implied_vol(
        price,
        option.net_spot,
        *option[1:4],
        dividend_yield=option.dividend_yield,
        is_call=option.sign > 0,
    ).vol
    start = jnp.clip(jnp.where(jnp.isnan(european), 0.5, european), 1.1 * low, 0.9 * high)
    unknown = jnp.full_like(price, jnp.nan)
    search = jax.lax.while_loop(
        lambda search: ~search.done.all() & (search.trials < _MOST_TRIALS),
        improve,
        _Search(low, high, start, unknown, unknown, status != 0, jnp.int32(0)),
    )
    status = first_failure(
        (status != 0, status),
        (search.vol > 0.999 * high, Status.ABOVE_UPPER_BOUND),
        (~search.done, Status.NOT_CONVERGED),
    )
    return jnp.where(status == 0, search.vol, 1), status.astype(price.dtype)


@_solve.defjvp
def _solve_jvp(tree: str | None, steps: int, primals: tuple, tangents: tuple) -> tuple:
    (price, option), (d_price, d_option) = primals, tangents
    vol, status = _solve(price, option, tree, steps)
    solved = option._replace(vol=vol).replaced_where(status != 0)
    value = partial(_value, tree=tree, steps=steps)
    vega = jax.jvp(lambda v: value(solved._replace(vol=v)), (solved.vol,), (jnp.ones_like(vol),))[1]
    change = jax.jvp(lambda o: value(o._replace(vol=solved.vol)), (solved,), (d_option,))[1]
    d_vol = (d_price - change) * jnp.where(status == 0, 1 / jnp.where(status == 0, vega, 1), 0)
    return (vol, status), (d_vol, jnp.zeros_like(status))
