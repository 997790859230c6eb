"""The Lanczos recurrence, run on every column of a block separately."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import divide
from jldme._record import record
from jldme.linalg._operator import Operator, apply


@record
class Krylov:
    """`q` steps from each of `c` columns.

    Attributes:
        basis: `(q, c, d)` unit vectors.
        lengths: `(q, c)`, of the residuals that they were made from. 0 once the space is exhausted.
        values: `(c, q)` Ritz values, ascending.
        vectors: `(c, q, q)` eigenvectors of the tridiagonal matrix, as columns.
    """

    basis: Array
    lengths: Array
    values: Array
    vectors: Array

    def expand(self, coordinates: Array) -> Array:
        """The `(c, d)` vectors with the given `(c, q)` coordinates in the basis."""
        return (self.basis * coordinates.T[:, :, None]).sum(0)


def lanczos(operator: Operator, start: Array, steps: int) -> Krylov:
    """Tridiagonalise. The operator may act on each column with a different matrix.

    The basis is not reorthogonalised: neither a matrix function nor a bound needs that. The squares
    of the operator's norm and the columns' lengths must fit in a float.
    """
    steps = min(steps, len(start))

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        behind, vector = state
        residual = apply(operator, vector.T).T - behind
        diagonal = (vector * residual).sum(-1, keepdims=True)
        residual -= diagonal * vector
        length = jnp.linalg.norm(residual, axis=-1, keepdims=True)
        return (length * vector, divide(residual, length)), (vector, diagonal, length)

    first = divide(start.T, jnp.linalg.norm(start.T, axis=-1, keepdims=True))
    basis, diagonal, lengths = lax.scan(step, (jnp.zeros_like(first), first), length=steps)[1]
    eye, below = (jnp.eye(steps, k=k, dtype=start.dtype)[None] for k in (0, -1))
    # `eigh` averages a matrix with its transpose, which mirrors the doubled lower band.
    bands = eye * diagonal.transpose(1, 2, 0) + 2 * below * lengths.transpose(1, 2, 0)
    values, vectors = jnp.linalg.eigh(bands)
    return Krylov(basis=basis, lengths=lengths[..., 0], values=values, vectors=vectors)
