"""One side of a packing problem: the matrices A_i, or the matrices B_i."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jldme._numerics import matmul
from jldme.linalg._bounds import leading_sum
from jldme.linalg._fantope import Projection, explicit
from jldme.linalg._kernel import Kernel
from jldme.linalg._matrices import FactoredMatrix, Matrix, quadratic_forms
from jldme.linalg._operator import Operator, second_moment


@dataclasses.dataclass(frozen=True)
class Response:
    """The matrix player's answer on one side.

    Attributes:
        matrix: The projection of the gain, of trace 1.
        log_partition: Its entropic value.
        load: An estimate of the mean of the gain's top k eigenvalues.
        guess: Where the next projection starts.
        projection: The projection in implicit form.
    """

    matrix: Matrix
    log_partition: Array
    load: Array
    guess: Array
    projection: Projection


@dataclasses.dataclass(frozen=True)
class FactoredConstraint:
    """`B_i = factors[i].T @ factors[i]` for `(n, r, m)` factors, in the Ky Fan k-norm."""

    factors: Array
    squares: Array
    k: int | Array
    kernel: Kernel

    def _rows(self) -> Array:
        return self.factors.reshape(-1, self.kernel.dim)

    def _weighted_sum(self, weights: Array) -> Operator:
        repeated = jnp.repeat(weights, self.factors.shape[1])
        return second_moment(self._rows(), repeated, self.kernel.dense)

    def first_guess(self, key: Array) -> Array:
        return self.kernel.first_guess(key, self.factors.dtype)

    def respond(self, key: Array, weights: Array, guess: Array) -> Response:
        gain, trace = self._weighted_sum(weights), (weights * self.squares.sum(-1)).sum()
        projection, guess = self.kernel.project(key, gain, self.k, guess, trace)
        load = leading_sum(projection.gains.values, self.k) / jnp.asarray(self.k, trace.dtype)
        return Response(
            explicit(projection, self.k), projection.log_partition, load, guess, projection
        )

    def certify(self, key: Array, weights: Array, response: Response, wanted: Array) -> Array:
        gain = self._weighted_sum(weights)
        return self.kernel.certify(key, gain, self.k, response.projection, wanted) / jnp.asarray(
            self.k, weights.dtype
        )

    def scores(self, matrix: Matrix) -> Array:
        """`<B_i, matrix>` for every i."""
        assert isinstance(matrix, FactoredMatrix)
        forms = quadratic_forms(matrix, matmul(self._rows(), matrix.vectors), self.squares.ravel())
        return forms.reshape(self.squares.shape).sum(-1)
