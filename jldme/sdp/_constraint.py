"""The two sides of a packing problem, the A_i and the B_i, and the certificates of its solvers."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import history, loops
from jldme._internal.records import choose, record
from jldme._numerics import as_scale, matmul
from jldme._weights import quantile
from jldme.linalg._bounds import leading_sum
from jldme.linalg._fantope import diagonal_projection, explicit
from jldme.linalg._kernel import Kernel
from jldme.linalg._matrices import FactoredMatrix, quadratic_forms
from jldme.linalg._operator import second_moment


@dataclasses.dataclass(frozen=True, kw_only=True)
class Response:
    """The matrix player's answer to weights w on one side, whose *gain* is `G = sum_i w_i B_i`.

    Attributes:
        matrix: The entropic projection W of the gain, with `Tr W = 1` and `|W| <= 1 / k`.
        scores: `<B_i, W>` for every i.
        log_partition: `<G, W> + entropy(W)`.
        norm: An estimate of the gain's Ky Fan k-norm, from below.
        certify: From a key, and whether it is wanted: an upper bound on that norm, or infinity.
        guess: The block that the next projection starts from.
        basis: The gain's leading eigenvectors. This and the next are `None` for a diagonal side.
        coordinates: The factors' products with the vectors of W, of which those come first.
    """

    matrix: Any
    scores: Array
    log_partition: Array
    norm: Array
    certify: Callable[[Array, Array], Array]
    guess: Array
    basis: Any = None
    coordinates: Any = None


@dataclasses.dataclass(frozen=True)
class DiagonalConstraint:
    """`A_i = entries[i] e_i e_i^T`, which caps each weight at `1 / entries[i]`."""

    entries: Array
    k: ClassVar[int] = 1

    def traces(self) -> Array:
        return self.entries

    def first_guess(self, key: Array) -> Array:
        return self.entries[:1]

    def respond(self, key: Array, weights: Array, guess: Array) -> Response:
        gains = weights * self.entries
        (M, gamma), norm = diagonal_projection(gains), gains.max()
        return Response(
            matrix=M,
            scores=M.diagonal * self.entries,
            log_partition=gamma,
            norm=norm,
            certify=lambda *_: norm,
            guess=guess,
        )

    def completed(self, scores: Array) -> tuple[Array, Array]:
        """The multiple of a W with these scores, and the diagonal of M, that cover at least cost."""
        # This is the dual of a knapsack: the cheapest rows fill W's unit of room up to their caps.
        room = jnp.minimum(scores / as_scale(self.entries), 1)
        multiple = (1 + 4 * jnp.finfo(scores.dtype).eps) / as_scale(quantile(scores, room, 1.0))
        return multiple, jnp.maximum(1 - multiple * scores, 0) / as_scale(self.entries)


@dataclasses.dataclass(frozen=True)
class FactoredConstraint:
    """`B_i = sum v v^T` over r vectors v for each index i, in the Ky Fan k-norm.

    `vectors` is `(n r, m)`, index by index, and `squares` are their squared lengths, as `(n, r)`. With a
    third axis, XLA would keep a second copy of the rows. For a matrix-free kernel they may be an
    `ImplicitMatrix`.
    """

    vectors: Any
    squares: Array
    k: int | Array
    kernel: Kernel

    def traces(self) -> Array:
        """`Tr B_i / k`."""
        return self.squares.sum(-1) / jnp.asarray(self.k, self.squares.dtype)

    def first_guess(self, key: Array) -> Array:
        return self.kernel.first_guess(key, self.vectors.dtype)

    def respond(
        self, key: Any, weights: Array, guess: Array, places: Array | None = None
    ) -> Response:
        """The weights are on all indices or, if r is 1, on those at `places`. All indices are scored.

        The key may be `None` if the kernel takes no Lanczos steps.
        """
        kernel, repeated = self.kernel, jnp.repeat(weights, self.squares.shape[1])
        vectors, squares = (
            x if places is None else x[places] for x in (self.vectors, self.squares.ravel())
        )
        gain, trace = second_moment(vectors, repeated, kernel.dense), matmul(repeated, squares)
        key, sketch_key = jax.random.split(key) if kernel.estimates else (key, None)
        projection, guess = kernel.project(key, gain, self.k, guess, trace)
        W = explicit(projection, self.k)
        coordinates, scores = self._coordinates_and_scores(W)
        if sketch_key is not None:
            forms = kernel.quadratic_forms(sketch_key, gain, projection, self.vectors)
            scores = forms.reshape(self.squares.shape).sum(-1)
        return Response(
            matrix=W,
            scores=scores,
            log_partition=projection.log_partition,
            norm=leading_sum(projection.gains.values, self.k),
            certify=lambda key, wanted: kernel.certify(key, gain, self.k, projection, wanted),
            guess=guess,
            basis=projection.gains.vectors,
            coordinates=coordinates,
        )

    def scores(self, matrix: FactoredMatrix) -> Array:
        """`<B_i, matrix>` for every i."""
        return self._coordinates_and_scores(matrix)[1]

    def _coordinates_and_scores(self, matrix: FactoredMatrix) -> tuple[Array, Array]:
        coordinates = matmul(self.vectors, matrix.vectors)
        forms = quadratic_forms(matrix, coordinates, self.squares.ravel())
        return coordinates, forms.reshape(self.squares.shape).sum(-1)

    def zero_matrix(self) -> FactoredMatrix:
        """Zero, in the form of a response's matrix."""

        def matrix() -> FactoredMatrix:
            keys = jax.random.split(jax.random.key(0))  # Only shapes are computed.
            return self.respond(keys[0], self.traces(), self.first_guess(keys[1])).matrix

        return loops.zeros_like_result(matrix)


Constraint = DiagonalConstraint | FactoredConstraint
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
        history: The two values after each of those, or `None` if they are not kept.
    """

    weights: Array
    upper: Array
    cover: tuple
    iterations: Array
    history: Array | None

    def improved(self, weights: Array, upper: Array, cover: tuple) -> "Certificates":
        """After one more iteration, which found these."""
        weights = jnp.where(weights.sum() > self.weights.sum(), weights, self.weights)
        least, iterations = jnp.fmin(upper, self.upper), self.iterations + 1
        return Certificates(
            weights=weights,
            upper=least,
            cover=choose(upper < self.upper, cover, self.cover),
            iterations=iterations,
            history=history.extended(self.history, iterations, weights.sum(), least),
        )


@dataclasses.dataclass(frozen=True)
class Goal:
    """A loop ends once the values are `enough`, or after `max_iterations`.

    It may `keep_cover`, and fill in a blank `history`.
    """

    enough: Enough
    max_iterations: int | Array
    keep_cover: bool = False
    history: Array | None = None

    def unmet(self, best: Certificates) -> Array:
        reached = self.enough(best.weights.sum(), best.upper)
        return ~reached & (best.iterations < self.max_iterations)

    def is_near(self, value: Array, upper: Array, iterations: Array) -> Array:
        """Whether an estimated value is worth certifying, in the iteration after these."""
        return self.enough(value, upper) | (iterations + 1 == self.max_iterations)


def no_certificates(like: Array, cover: tuple, goal: Goal) -> Certificates:
    """Zero weights, and an infinite bound. `cover` only gives the pair its form."""
    upper = jnp.asarray(jnp.inf, like.dtype)
    return Certificates(
        weights=jnp.zeros_like(like),
        upper=upper,
        cover=cover,
        iterations=jnp.int32(0),
        history=goal.history,
    )
