"""The American options that have a formula, and so need no tree."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from trees.black_scholes import normal_pdf
from trees.vanilla.option import Option

# An option is as good as perpetual once expiry costs under this share of spot and strike.
_SETTLED = 2e-6
NO_VARIANCE = 1e-13


def is_certain(option: Option) -> Bool[Array, "*batch"]:
    """Whether chance plays no part: next to no variance is left, or spot or strike is zero."""
    no_variance = option.vol**2 * option.years < NO_VARIANCE
    return no_variance | (option.risky_spot == 0) | ((option.strike == 0) & ~option.pays_dividends)


def is_never_exercised_early(option: Option) -> Bool[Array, "*batch"]:
    """Whether delay costs nothing at any price at which exercise pays."""
    earned, forgone = option.as_put(option.rate, option.dividend_yield)
    return (earned <= 0) & (earned <= forgone) & ~option.pays_dividends


def formula_value(option: Option) -> tuple[Float[Array, "*batch"], Bool[Array, "*batch"]]:
    """A lower bound on the American value, and whether it is the value."""
    european, certain = option.european(), is_certain(option)
    smooth = ~option.pays_dividends
    perpetual, settled = _perpetual(option.replaced_where(certain))
    settled &= smooth & ~certain
    bound = jnp.where(smooth & certain, _without_chance(option), option.intrinsic)
    # At expiry the two tie, and theta depends on which a moment more would favour.
    carry = option.sign * (option.dividend_yield * option.spot - option.rate * option.strike)
    early = (bound > european) | ((option.years == 0) & (carry > 0))
    value = jnp.where(settled, perpetual, jnp.where(early, bound, european))
    exact = settled | (smooth & certain) | is_never_exercised_early(option) | (option.years == 0)
    return value, exact


def _without_chance(option: Option) -> Array:
    """The best of exercising now, and at the moment when the cost of delay changes sign."""
    receive, give = option.as_put(option.strike, option.spot)
    earned, forgone = option.as_put(option.rate, option.dividend_yield)
    turns = (earned * receive * forgone * give > 0) & (earned != forgone)
    ratio = jnp.where(turns, forgone * give, 1) / jnp.where(turns, earned * receive, 1)
    moment = jnp.log(ratio) / jnp.where(turns, forgone - earned, 1)
    moment = jnp.where((moment > 0) & (moment < option.years), moment, 0)
    then = receive * jnp.exp(-earned * moment) - give * jnp.exp(-forgone * moment)
    return jnp.where(then > option.intrinsic, then, option.intrinsic)


def _perpetual(option: Option) -> tuple[Array, Array]:
    """Merton's (1973) perpetual value, and whether expiry is too late to change it."""
    receive, give = option.as_put(option.strike, option.spot)
    earned, forgone = option.as_put(option.rate, option.dividend_yield)
    variance = option.vol**2
    log_drift = earned - forgone - variance / 2
    squared = log_drift**2 + 2 * earned * variance
    exists = (earned > 0) | ((log_drift > 0) & (squared > 0))
    earned, speed = jnp.where(exists, earned, 1), jnp.sqrt(jnp.where(exists, squared, 1))
    # The root of variance x (x + 1) / 2 - drift x = rate, free of cancellation.
    larger = speed + jnp.where(log_drift > 0, log_drift, -log_drift)
    power = jnp.where(log_drift > 0, larger / variance, 2 * earned / larger)
    distance = jnp.log(give / receive) + jnp.log1p(1 / power)  # from the boundary up to the spot
    waiting = distance > 0
    held = receive / (1 + power) * jnp.exp(-power * jnp.where(waiting, distance, 0))

    # Expiry costs at most the worth of the paths that reach the boundary after it.
    deviation = option.vol * jnp.sqrt(option.years)
    lead = jnp.maximum((speed * option.years - distance) / deviation, 1e-3)
    late = normal_pdf(lead) * jnp.minimum(1, 2 * distance / deviation / lead) / lead
    in_time = (lead > 2) & (late < 1e-3) & (late * held < _SETTLED * jnp.minimum(give, receive))
    # Under a negative rate, waiting pays again far below the boundary.
    return jnp.where(waiting, held, receive - give), exists & jnp.where(
        waiting, in_time, earned >= 0
    )
