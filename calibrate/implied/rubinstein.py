"""Rubinstein's (1994) terminal probabilities, and the nearest prices free of arbitrage."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from calibrate.implied.nearest import nearest_distribution
from trees.arrays import as_floats
from trees.implied.arbitrage import Arbitrage, find_arbitrage
from trees.implied_vol import implied_vol
from trees.induction import state_prices
from trees.status import Status, first_failure
from trees.vanilla.named import crr_lattice


class TerminalFit(NamedTuple):
    """A terminal distribution, ready for `rubinstein_tree`, and how well it meets the quotes.

    Attributes:
        prices: the model's price of each quote.
        misses: how far each lies above its ask, or below its bid (negative).
        status: with `ARBITRAGE` or `TOO_FEW_STEPS` no distribution on these nodes meets every
            quote, and this is the one whose squared misses are least. It is a valid distribution.
    """

    nodes: Float[Array, " nodes"]
    probabilities: Float[Array, " nodes"]
    prices: Float[Array, " quotes"]
    misses: Float[Array, " quotes"]
    arbitrage: Arbitrage
    status: Int[Array, ""]

    def describe(self) -> str:
        """`ok`, or what went wrong, with the strikes at fault."""
        status = Status(int(self.status))
        if status is Status.ARBITRAGE:
            return f"{self.arbitrage.describe()}; the nearest arbitrage-free fit is returned"
        if status is Status.TOO_FEW_STEPS:
            worst = int(jnp.argmax(jnp.abs(self.misses)))
            return status.describe(
                f"the nodes are too few to meet strike {self.arbitrage.strikes[worst]:g}"
                f" (missed by {abs(self.misses[worst]):.3g}); use more steps, or a bid and ask"
            )
        return status.describe()


def fit_rubinstein(
    spot: ArrayLike,
    strikes: Float[ArrayLike, " quotes"],
    years: ArrayLike,
    rate: ArrayLike,
    bids: Float[ArrayLike, " quotes"],
    asks: Float[ArrayLike, " quotes"] | None = None,
    *,
    steps: int,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    vol: ArrayLike | None = None,
) -> TerminalFit:
    """The probabilities nearest CRR's, in least squares, that reprice the spot and the quotes.

    Each price lies within its bid and ask. Without `asks`, `bids` are met exactly. Quotes with a
    NaN are ignored. Derivatives come from the optimality conditions, not from the iterations.

    Args:
        vol: that of the CRR prior. By default, the mean over the two quotes nearest the money.

    >>> fit = fit_rubinstein(100.0, [90, 100, 110], 1.0, 0.0, [14.0, 8.0, 3.8], steps=20)
    >>> fit.describe(), [round(float(price), 1) for price in fit.prices]
    ('ok', [14.0, 8.0, 3.8])
    """
    quotes = _Quotes.of(spot, strikes, years, rate, bids, asks, dividend_yield, is_call)
    (vol,) = as_floats(quotes.central_vol() if vol is None else vol)
    carry = quotes.rate - quotes.dividend_yield
    # CRR has no probabilities once the drift outruns a step.
    vol = jnp.maximum(vol.astype(carry.dtype), 2 * jnp.abs(carry) * jnp.sqrt(quotes.years / steps))
    prior = crr_lattice(quotes.spot, quotes.years, carry, vol, steps=steps)
    mass = state_prices(prior)
    return quotes.nearest(prior.nodes(steps), mass / mass.sum())


def fit_arbitrage_free(
    spot: ArrayLike,
    strikes: Float[ArrayLike, " quotes"],
    years: ArrayLike,
    rate: ArrayLike,
    prices: Float[ArrayLike, " quotes"],
    *,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
) -> TerminalFit:
    """The arbitrage-free prices nearest to `prices` in least squares, as the result's `prices`.

    The distribution behind them has a node on every strike. Use it to repair quotes for
    `van_der_hoek_tree`.

    >>> fit = fit_arbitrage_free(100.0, [90, 100, 110], 1.0, 0.0, [13.0, 9.0, 3.0])
    >>> [round(float(price), 1) for price in fit.prices]
    [13.3, 8.3, 3.3]
    """
    quotes = _Quotes.of(spot, strikes, years, rate, prices, None, dividend_yield, is_call)
    inner = jnp.sort(jnp.where(quotes.quoted, quotes.strikes, quotes.forward))
    far = 4 * jnp.maximum(inner[-1:], quotes.forward)
    nodes = jnp.concatenate([0 * far, inner, far])
    return quotes.nearest(nodes, jnp.zeros_like(nodes))


class _Quotes(NamedTuple):
    spot: Array
    strikes: Array
    years: Array
    rate: Array
    bids: Array
    asks: Array
    dividend_yield: Array
    is_call: Array

    @classmethod
    def of(cls, *terms: ArrayLike | None) -> "_Quotes":
        *leading, bids, asks, dividend_yield, is_call = terms
        numbers = as_floats(*leading, bids, bids if asks is None else asks, dividend_yield)  # type: ignore[arg-type]
        if numbers[1].ndim != 1 or not numbers[1].shape == numbers[4].shape == numbers[5].shape:
            raise ValueError("strikes and prices must be vectors of one length")
        return cls(*numbers, jnp.broadcast_to(jnp.asarray(is_call), numbers[1].shape))  # type: ignore[call-arg]

    @property
    def forward(self) -> Array:
        return self.spot * jnp.exp((self.rate - self.dividend_yield) * self.years)

    @property
    def quoted(self) -> Array:
        return jnp.isfinite(self.bids + self.asks + self.strikes)

    def central_vol(self) -> Array:
        mids = jnp.where(self.quoted, (self.bids + self.asks) / 2, -1)
        strikes = jnp.where(self.quoted, self.strikes, self.forward)
        vols, status = implied_vol(
            mids,
            *(self.spot, strikes, self.years, self.rate),
            dividend_yield=self.dividend_yield,
            is_call=self.is_call,
        )
        nearest = jnp.argsort(jnp.where(status == 0, jnp.abs(strikes - self.forward), jnp.inf))[:2]
        usable = status[nearest] == 0
        return jnp.where(usable, vols[nearest], 0).sum() / usable.sum(dtype=vols.dtype)

    def nearest(self, nodes: Array, prior: Array) -> TerminalFit:
        forward, quoted = self.forward, self.quoted
        unit = forward * jnp.exp(-self.rate * self.years)
        ratios, strikes = nodes / forward, jnp.where(quoted, self.strikes, 0) / forward
        # Rows of out-of-the-money payoffs are far from parallel to the forward's row.
        side = jnp.where(strikes >= 1, 1, -jnp.ones_like(strikes))
        payoffs = jnp.maximum(side[:, None] * (ratios[None] - strikes[:, None]), 0)
        intrinsic = jnp.maximum(jnp.where(self.is_call, 1 - strikes, strikes - 1), 0)
        bids, asks = (jnp.where(quoted, x, 0) / unit for x in (self.bids, self.asks))
        lower, upper = (jnp.where(quoted, x - intrinsic, 0) for x in (bids, asks))
        mass, converged = nearest_distribution(
            prior, ratios, payoffs, jnp.minimum(lower, upper), jnp.maximum(lower, upper)
        )
        mass = mass / mass.sum()
        model = (payoffs * mass[None]).sum(axis=1)
        misses = model - jnp.clip(model, lower, upper)
        arbitrage = find_arbitrage(
            *self[:6], dividend_yield=self.dividend_yield, is_call=self.is_call
        )
        missed = jnp.abs(misses).max() > 4 * jnp.finfo(mass.dtype).eps ** 0.5
        status = first_failure(
            (~quoted.any() | ~jnp.isfinite(ratios + prior).all(), Status.INVALID_INPUT),
            (~converged, Status.NOT_CONVERGED),
            ((arbitrage.profit > 0).any(), Status.ARBITRAGE),
            (missed, Status.TOO_FEW_STEPS),
        )
        return TerminalFit(
            nodes / (mass * ratios).sum(),
            mass,
            jnp.where(quoted, (model + intrinsic) * unit, jnp.nan),
            misses * unit,
            arbitrage,
            status,
        )
