"""Entropic projection onto `{W >= 0, Tr W = 1, |W| <= 1/k}`, the Fantope divided by k.

The maximiser of `<G, W> + entropy(W)` is `exp(G)` with its eigenvalues cut off at a threshold
tau, and normalised (the paper's section "Fast Projection on Fantopes"). The joint
projection onto pairs `(M, W)` with `Tr M + Tr W = 1` shares the trace between two of these.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal.records import public_record
from jldme._numerics import Matrix, divide, matmul
from jldme.linalg._exponential import exponential_action, log_inner_products, log_trace, root_sketch
from jldme.linalg._matrices import DiagonalMatrix, FactoredMatrix
from jldme.linalg._operator import Operator, apply, deflated, project_out
from jldme.linalg._power import Eigenpairs, exact_eigenpairs


@public_record
class Projection:
    """`W = V diag(weights) V^T + exp(log_rest) P exp(P G P) P`, with `P = I - V V^T`.

    Attributes:
        gains: The eigenpairs of G that are held explicitly; V is their vectors. All of them in
            an exact projection, where the second term vanishes.
        weights: The eigenvalues of W along V.
        log_rest: The scale of the second term.
        sketch: `(d, c)` columns Q with `Q Q^T` an estimate of the second term, of the same trace.
        log_partition: The maximum of `<G, W> + entropy(W)`; the paper's zeta.
    """

    gains: Eigenpairs
    weights: Array
    log_rest: Array
    sketch: Array
    log_partition: Array

    def apply(self, gain: Operator, block: Array, steps: int = 32) -> Array:
        """`W @ block`, given the gain G that was projected and a `(d, b)` block."""
        V = self.gains.vectors
        head = matmul(V * self.weights[None], matmul(V.T, block))
        if V.shape[0] == V.shape[1]:
            return head
        tail, shift = _tail(gain, self.gains)
        rest, _ = exponential_action(tail, project_out(V, block), steps)
        return head + project_out(V, rest.block) * jnp.exp(rest.log_scale + (shift + self.log_rest))

    def dense(self, gain: Operator, steps: int = 32) -> Array:
        """All `(d, d)` entries of W."""
        return self.apply(gain, jnp.eye(len(self.sketch), dtype=self.sketch.dtype), steps)


def _tail(gain: Operator, top: Eigenpairs) -> tuple[Operator, Array]:
    """The gain outside its leading pairs, less a shift, and that shift.

    Deflation leaves eigenvalues of 0. The shift puts them at the tail's top, where they neither
    widen its spectrum nor make rounding grow in its exponential.
    """
    shift = top.values[-1]
    return deflated(lambda block: apply(gain, block) - shift * block, top.vectors), shift


def _water_fill(gains: Eigenpairs, sketch: Array, log_tail: Array, k: int | Array) -> Projection:
    """Solve `k tau = tail + sum_i min(exp(gain_i), tau)` in logarithms.

    `sketch` has unit norm, and `log_tail` is the log-trace of `exp(G)` outside `gains`.
    """
    dtype = gains.values.dtype
    k = jnp.asarray(k, dtype)
    uncapped = k - jnp.arange(len(gains.values), dtype=dtype)
    # Tau lies near the k-th gain. Measuring from there keeps huge gains from rounding it away.
    origin = jnp.where(uncapped > 0, gains.values, jnp.inf).min()
    values, log_tail = gains.values - origin, log_tail - origin
    tails = jnp.logaddexp(lax.cumlogsumexp(values, reverse=True), log_tail)
    log_tau = jnp.where(uncapped > 0, tails - jnp.log(jnp.maximum(uncapped, 1)), jnp.inf).min()
    log_z = log_tau + jnp.log(k)
    return Projection(
        gains=gains,
        weights=jnp.exp(jnp.minimum(values - log_tau, 0)) / k,
        log_rest=-log_z - origin,
        sketch=sketch * jnp.exp((log_tail - log_z) / 2),
        log_partition=origin + log_z + jnp.maximum(values - log_tau, 0).sum() / k,
    )


def exact_projection(gain: Array, k: int | Array) -> Projection:
    nothing = jnp.asarray(-jnp.inf, gain.dtype)
    return _water_fill(exact_eigenpairs(gain), gain[:, :0], nothing, k)


def implicit_projection(
    gain: Operator, k: int | Array, top: Eigenpairs, gaussian: Array, steps: int
) -> Projection:
    """SimpleApproximateProjection, from at least `k` leading pairs of the gain."""
    V = top.vectors
    if V.shape[0] == V.shape[1]:
        return _water_fill(top, V[:, :0], jnp.asarray(-jnp.inf, V.dtype), k)
    tail, shift = _tail(gain, top)
    with jax.named_scope("SimpleApproximateProjection"):
        rest, _ = root_sketch(tail, project_out(V, gaussian), steps)
        block = project_out(V, rest.block)
        return _water_fill(top, divide(block, jnp.linalg.norm(block)), log_trace(rest) + shift, k)


def projection_inner_products(
    gain: Operator, projection: Projection, rows: Matrix, gaussian: Array, steps: int
) -> Array:
    """`<z_i z_i^T, W>` for `(n, d)` rows, as in the paper's solver."""
    V = projection.gains.vectors
    head = matmul(jnp.square(matmul(rows, V)), projection.weights)
    tail, shift = _tail(gain, projection.gains)
    # The tail commutes with the projection off V, so the sketch may take that for the rows.
    logs, _ = log_inner_products(tail, rows, project_out(V, gaussian), steps)
    return head + jnp.exp(logs + (shift + projection.log_rest))


def flat_tail_projection(top: Eigenpairs, trace: Array, k: int | Array) -> Projection:
    """The projection of the gain that has these leading pairs and this trace, and is flat beyond."""
    dim, pairs = top.vectors.shape
    log_tail = (trace - top.values.sum()) / (dim - pairs) + math.log(dim - pairs)
    return _water_fill(top, top.vectors[:, :0], log_tail, k)


def explicit(projection: Projection, k: int | Array) -> FactoredMatrix:
    """A member of the set that is near W and cheap to score against.

    A few sketch columns are a noisy picture of a flat tail, so they are shrunk towards a multiple
    of the identity, by as much as their overlaps suggest. The result is in the set whatever was
    drawn, so a bound that rests on it has no failure probability.
    """
    V, Q, weights = projection.gains.vectors, projection.sketch, projection.weights
    (dim, pairs), columns = V.shape, Q.shape[1]
    shift = jnp.maximum(1 - weights.sum(), 0) / (dim - pairs) if pairs < dim else 0 * weights[0]
    if not columns:
        return FactoredMatrix(vectors=V, values=jnp.maximum(weights - shift, 0), shift=shift)
    gram = matmul(Q.T, Q)
    overlaps = divide(gram - jnp.diag(jnp.diag(gram)), jnp.trace(gram))
    uneven = jnp.maximum(jnp.square(overlaps).sum() * columns / (columns - 1) - 1 / dim, 0)
    room = divide(
        jnp.maximum(1 / jnp.asarray(k, shift.dtype) - shift, 0), jnp.abs(gram).sum(1).max()
    )
    trust = jnp.minimum(uneven / (uneven + 1 / columns), room)
    shift *= 1 - trust
    values = jnp.concatenate([jnp.maximum(weights - shift, 0), jnp.full(columns, trust)])
    matrix = FactoredMatrix(vectors=jnp.hstack([V, Q]), values=values, shift=shift)
    return FactoredMatrix(
        vectors=matrix.vectors, values=values / matrix.trace(), shift=shift / matrix.trace()
    )


@public_record
class JointProjection:
    """The pair `(share * M, (1 - share) * W)`.

    Attributes:
        M: The projection of F alone, with k = 1. It has trace 1.
        W: The projection of G alone. It has trace 1.
        share: The trace that goes to M.
    """

    M: Projection | DiagonalMatrix
    W: Projection
    share: Array


def diagonal_projection(gains: Array) -> tuple[DiagonalMatrix, Array]:
    """The projection of a diagonal gain with k = 1, and its log-partition, in linear time."""
    return DiagonalMatrix(diagonal=jax.nn.softmax(gains)), jax.nn.logsumexp(gains)


def shares(gamma: Array, zeta: Array) -> Array:
    """The traces of M and W, from the log-partitions of their separate projections."""
    return jax.nn.softmax(jnp.stack([gamma, zeta]))
