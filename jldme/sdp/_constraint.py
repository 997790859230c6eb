"""The two sides of a packing problem, the A_i and the B_i, and the certificates of its solvers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import choose, record
from jldme._numerics import matmul
from jldme.linalg._bounds import leading_sum
from jldme.linalg._fantope import diagonal_projection, explicit
from jldme.linalg._kernel import Kernel
from jldme.linalg._matrices import FactoredMatrix, quadratic_forms
from jldme.linalg._operator import second_moment


@dataclasses.dataclass(frozen=True)
class Response:
    """The matrix player's answer on one side.

    Attributes:
        matrix: The projection of the gain, of trace 1.
        scores: Its inner product with each of the side's matrices.
        log_partition: Its entropic value.
        load: An estimate of the mean of the gain's top k eigenvalues.
        guess: Where the next projection starts.
        certify: From a key, and whether it is wanted: an upper bound on that mean, or infinity.
    """

    matrix: Any
    scores: Array
    log_partition: Array
    load: Array
    guess: Array
    certify: Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class DiagonalConstraint:
    """`A_i = entries[i] e_i e_i^T`, which caps each weight."""

    entries: Array

    def traces(self) -> Array:
        return self.entries

    def first_guess(self, key: Array) -> Array:
        return self.entries[:1]

    def respond(self, key: Array, weights: Array, guess: Array) -> Response:
        gains = weights * self.entries
        (M, gamma), load = diagonal_projection(gains), gains.max()
        return Response(M, M.diagonal * self.entries, gamma, load, guess, lambda *_: load)


@dataclasses.dataclass(frozen=True)
class FactoredConstraint:
    """`B_i = factors[i].T @ factors[i]` for `(n, r, m)` factors, in the Ky Fan k-norm.

    `squares` are the factors' squared lengths, `(n, r)`.
    """

    factors: Array
    squares: Array
    k: int | Array
    kernel: Kernel

    def traces(self) -> Array:
        """`Tr B_i / k`."""
        return self.squares.sum(-1) / jnp.asarray(self.k, self.squares.dtype)

    def first_guess(self, key: Array) -> Array:
        return self.kernel.first_guess(key, self.factors.dtype)

    def respond(self, key: Array, weights: Array, guess: Array) -> Response:
        kernel, k = self.kernel, jnp.asarray(self.k, weights.dtype)
        rows, repeated = self._rows(), jnp.repeat(weights, self.factors.shape[1])
        gain, trace = (
            second_moment(rows, repeated, kernel.dense),
            k * matmul(weights, self.traces()),
        )
        keys = jax.random.split(key) if kernel.estimates else key[None]
        projection, guess = kernel.project(keys[0], gain, self.k, guess, trace)
        W = explicit(projection, self.k)
        scores = (
            kernel.inner_products(keys[1], gain, projection, self.factors)
            if kernel.estimates
            else self.scores(W)
        )

        def certify(key: Array, wanted: Array) -> Array:
            return kernel.certify(key, gain, self.k, projection, wanted) / k

        load = leading_sum(projection.gains.values, self.k) / k
        return Response(W, scores, projection.log_partition, load, guess, certify)

    def scores(self, matrix: FactoredMatrix) -> Array:
        """`<B_i, matrix>` for every i."""
        forms = quadratic_forms(matrix, matmul(self._rows(), matrix.vectors), self.squares.ravel())
        return forms.reshape(self.squares.shape).sum(-1)

    def _rows(self) -> Array:
        return self.factors.reshape(-1, self.kernel.dim)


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
    """

    weights: Array
    upper: Array
    cover: tuple
    iterations: Array

    def improved(self, weights: Array, upper: Array, cover: tuple) -> "Certificates":
        """After one more iteration, which found these."""
        return Certificates(
            weights=jnp.where(weights.sum() > self.weights.sum(), weights, self.weights),
            upper=jnp.fmin(upper, self.upper),
            cover=choose(upper < self.upper, cover, self.cover or cover),
            iterations=self.iterations + 1,
        )


@dataclasses.dataclass(frozen=True)
class Goal:
    """A loop ends once the values are `enough`, or after `max_iterations`. It may `keep_cover`."""

    enough: Enough
    max_iterations: int | Array
    keep_cover: bool = False

    def unmet(self, best: Certificates) -> Array:
        reached = self.enough(best.weights.sum(), best.upper)
        return ~reached & (best.iterations < self.max_iterations)

    def is_near(self, value: Array, upper: Array, iterations: Array) -> Array:
        """Whether an estimated value is worth certifying, in the iteration after these."""
        return self.enough(value, upper) | (iterations + 1 == self.max_iterations)


def no_certificates(like: Array, cover: tuple) -> Certificates:
    upper = jnp.asarray(jnp.inf, like.dtype)
    return Certificates(
        weights=jnp.zeros_like(like), upper=upper, cover=cover, iterations=jnp.int32(0)
    )
