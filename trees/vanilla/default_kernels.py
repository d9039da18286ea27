"""`option_price` and its Greeks for whole books. Results are stacked as in `Greeks`."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from trees.batch import Kernel
from trees.vanilla.differences import derivatives
from trees.vanilla.greeks import greeks
from trees.vanilla.limits import formula_value
from trees.vanilla.option import Option
from trees.vanilla.pricer import fit_for_tree, gamma_from_theta, tree_decides
from trees.vanilla.smooth_pasting import extrapolate, step_counts, tree_value


def formula(
    option: Option, *, is_american: bool, with_greeks: bool
) -> tuple[Float[Array, "k *batch"], Bool[Array, "*batch"]]:
    """The European results, or those of `formula_value`, and whether they are exact."""

    def price(**fields: Array) -> Array:
        moved = Option(**fields)  # type: ignore[arg-type]
        return formula_value(moved)[0] if is_american else moved.european()

    fields = option._asdict()
    exact = formula_value(option)[1] if is_american else jnp.ones_like(option.spot, bool)
    return jnp.stack(greeks(price, **fields)) if with_greeks else price(**fields)[None], exact


def american_tree(
    rows: tuple[Option, Array], *, steps: int, with_greeks: bool, layout: str
) -> tuple[Float[Array, "k *batch"], Bool[Array, "*batch"]]:
    """The tree's results for options whose `formula` price is a bound, and whether they beat it.

    Delta comes from the trees of the price. The other Greeks need less: they use half the steps.
    """
    option, bound = rows
    exact = jnp.zeros_like(bound, bool)
    safe = fit_for_tree(option, exact)
    counts = step_counts(steps, 3)
    trees = [partial(tree_value, like=safe, steps=count, layout=layout) for count in counts]
    if not with_greeks:
        values = [tree(safe) for tree in trees[:2]]
        price = extrapolate(values, counts)
        return price[None], tree_decides(option, price, values[0], bound, exact)

    deviation = jnp.clip(safe.vol * jnp.sqrt(safe.years), 0.01, 1)
    directions = [
        (safe.tangent("spot"), safe.spot * deviation),
        (safe.ageing(), safe.years),
        (safe.tangent("vol"), jnp.maximum(safe.vol, 0.01)),
        (safe.tangent("rate"), 0.1 * deviation / safe.years),
    ]
    finest, (finest_delta,) = derivatives(trees[0], safe, directions[:1], layout)
    values, slopes = zip(
        *(derivatives(t, safe, directions, layout) for t in trees[1:]), strict=True
    )
    price = extrapolate([finest, values[0]], counts)
    delta = extrapolate([finest_delta, slopes[0][0]], counts)
    rough_price, (rough_delta, theta, vega, rho) = jax.tree.map(
        lambda *pair: extrapolate(pair, counts[1:]), *zip(values, slopes, strict=True)
    )
    gamma = gamma_from_theta(safe, rough_price, rough_delta, theta)
    results = jnp.stack([price, delta, gamma, theta, vega, rho])
    return results, tree_decides(option, price, finest, bound, exact)


FORMULA = Kernel(formula, batch_last=True, tile=1024, chunk=32768)
AMERICAN_TREE = {
    "cpu": Kernel(american_tree, batch_last=True, tile=16, chunk=4096, fast_min_max=True),
    "accelerator": Kernel(american_tree, batch_last=True, chunk=8192),
}
