"""The Lanczos recurrence, run on every column of a block separately."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import divide, norm
from jldme.linalg._factor import eigh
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


@record
class _Recurrence:
    """The `basis` so far, its next `vector`, and the operator's part along the one `behind`."""

    basis: Array
    behind: Array
    vector: Array


def _orthogonal(residual: Array, basis: Array) -> Array:
    """The part outside the basis. Twice is enough: what still shrinks then is rounding."""

    def outside(vector: Array) -> Array:
        return vector - (basis * (basis * vector[None]).sum(-1, keepdims=True)).sum(0)

    once = outside(residual)
    twice = outside(once)
    return jnp.where((norm(twice) > norm(once) / 2)[:, None], twice, 0)


def lanczos(operator: Operator, start: Array, steps: int, reorthogonalise: bool = False) -> Krylov:
    """Tridiagonalise. The operator may act on each column with a different matrix.

    A bound does not need an orthogonal basis. A matrix function does, or d steps do not make it
    exact. The squares of the operator's norm and the columns' lengths must fit in a float.
    """
    steps = min(steps, len(start))

    def step(state: _Recurrence, i: Array) -> tuple[_Recurrence, tuple[Array, Array]]:
        vector, basis = state.vector, state.basis.at[i].set(state.vector)
        residual = apply(operator, vector.T).T - state.behind
        diagonal = (vector * residual).sum(-1, keepdims=True)
        residual -= diagonal * vector
        if reorthogonalise:
            residual = _orthogonal(residual, basis)
        length = jnp.linalg.norm(residual, axis=-1, keepdims=True)
        after = _Recurrence(basis=basis, behind=length * vector, vector=divide(residual, length))
        return after, (diagonal, length)

    first = divide(start.T, jnp.linalg.norm(start.T, axis=-1, keepdims=True))
    blank = jnp.zeros((steps, *first.shape), first.dtype)
    state = _Recurrence(basis=blank, behind=blank[0], vector=first)
    end, (diagonal, lengths) = loops.scan(step, state, jnp.arange(steps))
    # Steps after the space is exhausted must not add Ritz values outside the spectrum.
    # They are known by their lengths, so that the basis is not kept where only a bound is wanted.
    diagonal = jnp.where(jnp.roll(lengths, 1, axis=0) > 0, diagonal, diagonal[:1])
    eye, below = (jnp.eye(steps, k=k, dtype=start.dtype)[None] for k in (0, -1))
    # `eigh` averages a matrix with its transpose, which mirrors the doubled lower band.
    bands = eye * diagonal.transpose(1, 2, 0) + 2 * below * lengths.transpose(1, 2, 0)
    values, vectors = jax.vmap(lambda band: eigh(band, symmetrize=True))(bands)
    return Krylov(basis=end.basis, lengths=lengths[..., 0], values=values, vectors=vectors)
