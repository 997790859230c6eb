"""What both packing loops return."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jldme._record import choose, record
from jldme.linalg._matrices import Matrix

# From the packing value and the covering value: whether a loop may stop.
Enough = Callable[[Array, Array], Array]


@record
class Certificates:
    """The best solutions of the two problems so far.

    Attributes:
        weights: Feasible for the packing problem.
        upper: The value of a feasible covering pair, and so a bound on any packing.
        cover: That pair `(M, W)`, or `()` if it is not kept.
        iterations: How many were used.
    """

    weights: Array
    upper: Array
    cover: tuple[Matrix, ...]
    iterations: Array

    def unfinished(self, enough: Enough, max_iterations: int | Array) -> Array:
        return ~enough(self.weights.sum(), self.upper) & (self.iterations < max_iterations)

    def improved(self, weights: Array, upper: Array, cover: tuple[Matrix, ...]) -> "Certificates":
        """After one more iteration, which found these."""
        return Certificates(
            weights=jnp.where(weights.sum() > self.weights.sum(), weights, self.weights),
            upper=jnp.fmin(upper, self.upper),
            cover=choose(upper < self.upper, cover, self.cover or cover),
            iterations=self.iterations + 1,
        )


def no_certificates(like: Array, cover: tuple[Matrix, ...]) -> Certificates:
    upper = jnp.asarray(jnp.inf, like.dtype)
    return Certificates(
        weights=jnp.zeros_like(like), upper=upper, cover=cover, iterations=jnp.int32(0)
    )
