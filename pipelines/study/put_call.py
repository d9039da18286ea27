"""The methods of the DAX study: `dk`, `pc1`, `pc2` and `pc2003`, on straight-line smiles."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from calibrate.classes import CAPACITIES, Classes, Distribution, Market
from calibrate.linear_smile import fit_linear_smiles
from calibrate.put_call import (
    Blend,
    blend_loss,
    fit_blend,
    fit_probability_blend,
    stacked_distribution,
    stacked_status,
)
from pipelines.study.family import Advance, Estimate
from pipelines.study.history import History, scatter
from pipelines.study.settings import FitSettings
from trees import Kernel, Lattice, Status, run_batch
from trees.arrays import broadcast_floats
from trees.batch import current_layout
from trees.implied.derman_kani import ImpliedTree, derman_kani
from trees.implied.interval import IntervalTree
from trees.smiles import LinearSmile

SMILES = ["call_intercept", "call_slope", "put_intercept", "put_slope"]
_SHARES = {"dk": [], "pc1": ["alpha"], "pc2": ["alpha", "beta"], "pc2003": ["alpha"]}
_NODES_IN_TILE = 400_000


class _Inputs(NamedTuple):
    smiles: Any  # in the order of SMILES
    shares: Any  # by method, alpha and beta: used unless the class is to be fitted
    refit: Any
    relative: Any


class _Outcome(NamedTuple):
    blend: Blend
    distribution: Distribution
    status: Array
    overrides: Array


def _trees(
    market: Market, smiles: Array, steps: int, **rules: Any
) -> tuple[ImpliedTree, IntervalTree]:
    """The Derman-Kani tree and the interval tree, whose three recursions run as one batch."""
    call, put = smiles[:2], smiles[2:]
    upper, lower = jnp.stack([call, call, put], axis=1), jnp.stack([put, call, put], axis=1)
    spot, years, rate, dividend_yield = market
    built = derman_kani(
        spot,
        years,
        rate,
        LinearSmile(*upper),
        put_smile=LinearSmile(*lower),
        dividend_yield=dividend_yield,
        steps=steps,
        **rules,
    )
    mixed, calls, puts = built.unstack()
    return mixed, IntervalTree(calls, puts, jnp.exp((rate - dividend_yield) * mixed.dt))


def _stacked_trees(
    market: Market, smiles: Array, steps: tuple[int, ...], **rules: Any
) -> tuple[ImpliedTree, IntervalTree]:
    """`_trees` for each step count along a new first batch axis, all as long as the longest."""
    years = jnp.stack([market.years * (max(steps) / count) for count in steps])
    market = Market(*broadcast_floats(*market._replace(years=years)))
    return _trees(market, jnp.stack([smiles] * len(steps), axis=1), max(steps), **rules)


def _overrides(tree: ImpliedTree, steps: tuple[int, ...]) -> Array:
    by_level = tree.overridden.sum(axis=1, dtype=jnp.int32)
    return jnp.concatenate([by_level[: n + 1, i] for i, n in enumerate(steps)]).sum(axis=0)


def _crisp(
    method: str, mixed: ImpliedTree, interval: IntervalTree, alpha: Any, beta: Any
) -> Lattice:
    if method == "dk":
        return mixed
    return (
        interval.blend_probabilities(alpha) if method == "pc2003" else interval.blend(alpha, beta)
    )


def _study(row: tuple[Classes, _Inputs], *, steps: tuple[int, ...], **rules: Any) -> dict:
    """One program both fits and forecasts, so that the trees are compiled once."""
    classes, inputs = row
    market = classes.market
    mixed, interval = _stacked_trees(market, inputs.smiles, steps, **rules)
    blended = interval.blend(0.0)
    given = {
        name: Blend(x[0], x[1], jnp.ones_like(inputs.refit)) for name, x in inputs.shares.items()
    }

    def fitted() -> dict[str, Blend]:
        one, two = fit_blend(blended, classes, steps=steps, relative=inputs.relative)
        blends = given | {"pc1": one, "pc2": two}
        if "pc2003" in given:
            asset = market.spot * jnp.exp(-market.dividend_yield * market.years)
            blends["pc2003"] = fit_probability_blend(interval, asset, steps=steps)
        return blends

    overrides = [_overrides(tree, steps) for tree in (mixed, interval.call, interval.put)]
    outcomes = {}
    for method, blend in jax.lax.cond(inputs.refit.any(), fitted, lambda: given).items():
        lattice = _crisp(method, mixed, interval, blend.alpha, blend.beta)
        # Only Method 2 can leave [0, 1]: where its two shares meet at an overridden centre.
        status = stacked_status(lattice, steps) if method == "pc2" else 0 * classes.count
        moved = overrides[0] if method == "dk" else overrides[1] + overrides[2]
        outcomes[method] = _Outcome(blend, stacked_distribution(lattice, steps), status, moved)
    return outcomes


def _kernel(function: Callable[..., Any], steps: tuple[int, ...]) -> Kernel:
    """Fewer classes at a time as the triangles grow, so that memory stays bounded."""
    tile = min(max(_NODES_IN_TILE // (len(steps) * (max(steps) + 1) ** 2), 1), 64)
    tiles = 4 if current_layout() == "cpu" else 8
    return Kernel(function, batch_last=True, tile=tile, chunk=tile * tiles)


def _rules(settings: FitSettings) -> dict[str, Any]:
    return {"option_inputs": settings.option_inputs, "override": settings.override}


def _inputs(
    smiles: np.ndarray, fits: Mapping[str, pd.DataFrame], refit: bool, settings: FitSettings
) -> _Inputs:
    shares = {}
    for method in dict.fromkeys(["dk", "pc1", "pc2", *fits]):
        names = _SHARES[method] if method in fits else []
        known = fits[method].reindex(columns=[names[0], names[-1]]) if names else 0
        shares[method] = np.nan_to_num(np.broadcast_to(known, (len(smiles), 2))).astype(
            smiles.dtype
        )
    flags = (np.full(len(smiles), flag) for flag in (refit, settings.objective == "relative"))
    return _Inputs(smiles, shares, *flags)


def fit_smiles(history: History) -> tuple[pd.DataFrame, np.ndarray]:
    """Each class's call and put lines, in the columns `SMILES`, and its status text."""
    size, vols = len(history.classes), history.implied_vols.vol.astype(float)
    lines = [fit_linear_smiles(history.owner, history.strikes, vols[:, i], size) for i in (0, 1)]
    smiles = pd.DataFrame(dict(zip(SMILES, [*lines[0], *lines[1]], strict=True)))
    status = history.screen()
    for side, name in enumerate(("call", "put")):
        absent = np.bincount(history.owner, history.source[:, side] >= 0) == 0
        status[absent & (status == "ok")] = Status.ONE_SIDED.describe(
            f"the class has no {name}s, and the method needs both calls and puts"
        )
    for name in ("call", "put"):
        status[smiles[f"{name}_slope"].isna() & (status == "ok")] = Status.TOO_FEW_QUOTES.describe(
            f"fewer than 2 {name}s have an implied volatility; check the spot and the rate"
        )
    return smiles.where(pd.Series(status == "ok"), axis=0), status


class PutCallFamily:
    """Derman-Kani, and the crisp trees inside the put-call interval tree."""

    methods: tuple[str, ...] = tuple(_SHARES)

    def estimate(
        self, history: History, methods: tuple[str, ...], settings: FitSettings, advance: Advance
    ) -> dict[str, Estimate]:
        smiles, screened = fit_smiles(history)
        chosen = np.flatnonzero(screened == "ok")
        blank = smiles.assign(status=screened, converged=False)
        if not len(chosen):
            return dict.fromkeys(methods, Estimate(blank, None))
        lines = smiles.iloc[chosen]
        inputs = _inputs(
            lines.to_numpy(history.dtype),
            dict.fromkeys(methods, lines),
            methods != ("dk",),
            settings,
        )
        static = {"steps": settings.steps, **_rules(settings)}
        kernel = _kernel(_study, settings.steps)
        outcomes = history.run(kernel, chosen, inputs, settings=static, progress=advance)
        estimates = {}
        for method in methods:
            blend, distribution, codes, overrides = outcomes[method]
            table = blank.copy()
            codes = np.where((codes == Status.OK) & ~blend.converged, Status.NOT_CONVERGED, codes)
            table.loc[chosen, "status"] = [Status(code).describe() for code in codes]
            table.loc[chosen, "converged"] = blend.converged
            table.loc[chosen, "overrides"] = overrides.astype(float)
            for name in _SHARES[method]:
                table.loc[chosen, name] = getattr(blend, name).astype(float)
            estimates[method] = Estimate(table, scatter(distribution, chosen, len(table)))
        return estimates

    def distributions(
        self,
        market: Market,
        fits: Mapping[str, pd.DataFrame],
        settings: FitSettings,
        advance: Advance,
    ) -> dict[str, Distribution]:
        dtype = market.spot.dtype
        # The methods share their smiles, so any that has a fit can supply them.
        smiles = np.fmax.reduce(
            [fit.reindex(columns=SMILES).to_numpy(dtype) for fit in fits.values()]
        )
        inputs = _inputs(smiles, fits, False, settings)
        size = len(smiles)
        strikes = np.broadcast_to(np.zeros((), dtype), (size, CAPACITIES[0]))
        prices = np.broadcast_to(strikes[..., None], (*strikes.shape, 2))
        no_quotes = Classes._make((market, strikes, prices, np.zeros(size, np.int32)))
        static = {"steps": settings.steps, **_rules(settings)}
        kernel = _kernel(_study, settings.steps)
        outcomes = run_batch(kernel, (no_quotes, inputs), settings=static, progress=advance)
        distributions = {}
        for method in fits:
            nodes, weights = outcomes[method].distribution
            sound = outcomes[method].status[:, None] == Status.OK
            distributions[method] = Distribution._make((nodes, np.where(sound, weights, np.nan)))
        return distributions

    def lattice(
        self, method: str, market: Market, fit: Mapping[str, Any], steps: int, settings: FitSettings
    ) -> Lattice:
        smiles = jnp.stack([fit[name] for name in SMILES])
        shares = [fit[name] for name in _SHARES[method]] or [None]
        return _crisp(
            method, *_trees(market, smiles, steps, **_rules(settings)), shares[0], shares[-1]
        )


def _losses(row: tuple[Classes, tuple], *, steps: tuple[int, ...], **rules: Any) -> Array:
    classes, (smiles, pairs, relative) = row
    blended = _stacked_trees(classes.market, smiles, steps, **rules)[1].blend(0.0)
    return jax.lax.map(
        lambda x: blend_loss(blended, classes, *x, steps=steps, relative=relative), pairs
    )


def loss_surface(history: History, shares: np.ndarray, settings: FitSettings) -> np.ndarray:
    """The objective per quote on a grid of shares, as `[class, alpha, beta]`."""
    size = len(history.classes)
    pairs = np.stack(np.meshgrid(shares, shares, indexing="ij"), -1).reshape(1, -1, 2)
    extra = (
        fit_smiles(history)[0].to_numpy(history.dtype),
        pairs.astype(history.dtype).repeat(size, axis=0),
        np.full(size, settings.objective == "relative"),
    )
    static = {"steps": settings.steps, **_rules(settings)}
    losses = history.run(_kernel(_losses, settings.steps), np.arange(size), extra, settings=static)
    return (losses / history.classes[["quotes"]].to_numpy()).reshape(size, len(shares), -1)
