"""The part of a tree that follows one of its nodes."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, ArrayLike, Float, Int

from trees.lattice import Lattice


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subtree(Lattice):
    """The lattice rooted at `node` of `level`: the same model, seen later and from another spot."""

    whole: Lattice
    node: Int[Array, ""]
    level: int = field(metadata={"static": True})

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self.whole.steps - self.level

    @property
    def dt(self) -> Float[Array, ""]:  # type: ignore[override]
        return self.whole.dt

    def _window(self, by_node: Array) -> Array:
        if len(by_node) == 1:
            return by_node
        return jax.lax.dynamic_slice_in_dim(by_node, self.node, self.steps + 1)

    def nodes(self, level: ArrayLike) -> Float[Array, " width"]:
        return self._window(self.whole.nodes(level + self.level))

    def up_probability(self, level: ArrayLike) -> Float[Array, " #width"]:
        return self._window(self.whole.up_probability(level + self.level))

    def discount(self, level: ArrayLike) -> Float[Array, " #width"]:
        return self._window(self.whole.discount(level + self.level))
