"""A certificate for sparse rows. Isolation is taken in a subspace, and the scatters in all columns.

The proof allows any metric and any cells, and a projection keeps a plausible set plausible. Each
*round* runs the dense certificate on the rows' coordinates in the span of the list and of some
directions, and then improves one block of those directions.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._certificate import _stages
from jldme._certificate._cells import (
    THRESHOLDS,
    Centres,
    Holdings,
    label,
    scatter_bounds,
    soft_weights,
)
from jldme._certificate._isolation import DIRECTIONS, POWER_STEPS, ROUNDS, THRESHOLD
from jldme._certificate._stages import Certificate, Claim, Listed, Settings
from jldme._driver.programs import compiled, repeat
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import HORIZON, gaussian, matmul, product_error
from jldme._reductions.subspace import basis_of, coordinates, scaled_coordinates
from jldme._rows.dense import Dense
from jldme._rows.sparse import Offsets, Sparse
from jldme.linalg._power import power_steps, unit_norm


@record
class _Round:
    """The state between two rounds.

    Attributes:
        directions: `(1 + ROUNDS, DIRECTIONS, d)`. Random at first; each round refits one block.
        labels, isolation, unaccounted: The rows', from the last round.
        valid: The entries that it chose to certify.
        count: The number of rounds so far.
        going: Whether there is another.
    """

    directions: Array
    labels: Array
    isolation: Array
    unaccounted: Array
    valid: Array
    count: Array
    going: Array


def certify(
    key: Array, X: Sparse, listed: Listed, alpha: Array, sigma: Array, *, settings: Settings
) -> tuple[Certificate, Centres]:
    """The certificate, and the part of the list that it was made for."""
    key, claim = _stages.as_claim(key, listed, alpha, sigma, np.int32(len(X)), settings=settings)
    key, starts, state = _begin(key, X, claim)
    # The rounding of a coordinate is relative to the row's length, and not to its offset from an entry.
    narrow = dataclasses.replace(settings, rounding=settings.rounding + product_error(X))

    def one_round(state: _Round) -> _Round:
        own, rows, entries = _project(key, X, claim, state)
        projected = Dense(values=rows, weights=X.weights)
        found = _stages.certify(own, projected, entries, alpha, sigma, settings=narrow)
        return _refit(X, claim, state, rows, found)

    return _end(starts, X, claim, repeat(one_round, state))


@compiled
def _begin(key: Array, X: Sparse, claim: Claim) -> tuple[Array, Array, _Round]:
    """A key for the rounds, the starts for the bounds on the scatters, and the first state."""
    d, keys = X.shape[1], jax.random.split(key, 3)
    state = _Round(
        directions=gaussian(keys[0], (1 + ROUNDS, DIRECTIONS, d), X.dtype),
        labels=jnp.zeros(len(X), jnp.int32),
        isolation=X.sizes,
        unaccounted=X.usable,
        valid=claim.centres.valid,
        count=jnp.int32(0),
        going=jnp.array(True),
    )
    return keys[2], _stages.lanczos_starts(keys[1], claim.centres), state


@compiled
def _project(key: Array, X: Sparse, claim: Claim, state: _Round) -> tuple[Array, Array, Listed]:
    """Each round draws afresh, since its subspace depends on the draws before it."""
    centres = claim.centres
    basis = basis_of(centres.means, *state.directions)
    rows = coordinates(X, scaled_coordinates(X, basis))
    entries = Listed(
        means=matmul(centres.means, basis),
        valid=centres.valid & claim.any_entry,
        size=jnp.int32(len(centres.valid)),
    )
    return jax.random.fold_in(key, state.count), rows, entries


def _offsets(X: Sparse, centres: Centres, labels: Array, lengths: Array) -> Offsets:
    return Offsets.of(X, jnp.where(lengths < HORIZON, labels, -1), centres.means, centres.scale)


def _lengths(X: Sparse, centres: Centres, labels: Array) -> Array:
    return X.distances(centres.means, labels) / centres.scale[labels]


@compiled
def _refit(
    X: Sparse, claim: Claim, state: _Round, rows: Array, found: tuple[Certificate, Centres]
) -> _Round:
    """Refit a block to the directions in which rows that are not isolated stray from their entries."""
    certificate, chosen = found
    centres, labels, count = claim.centres, label(rows, chosen), state.count + 1
    weights = X.weigh(soft_weights(certificate.isolation, THRESHOLD))

    def refitted(labels: Array, directions: Array) -> Array:
        lengths = jnp.where(weights > 0, _lengths(X, centres, labels), jnp.inf)
        inside = (lengths < HORIZON) & (labels >= 0)
        shares = jnp.where(inside, weights, 0)[:, None]
        rows = X.only(inside).over(jnp.broadcast_to(claim.sigma, len(X)))
        means = jnp.clip(centres.means / claim.sigma, -(HORIZON**2), HORIZON**2)
        cells = jax.nn.one_hot(labels, len(means), dtype=X.dtype, axis=0)

        def scatter(block: Array) -> Array:
            """The product with the offsets' weighted second moment, up to a factor."""
            along = unit_norm(shares * (matmul(rows, block) - matmul(means, block)[labels]))
            return matmul(along.T, rows).T - matmul(means.T, matmul(cells, along))

        block = power_steps(scatter, directions[count].T, POWER_STEPS)
        return directions.at[count].set(jnp.nan_to_num(block.T, posinf=0, neginf=0))

    return _Round(
        directions=loops.update_if(count <= ROUNDS, refitted, state.directions, labels),
        labels=labels,
        isolation=certificate.isolation,
        unaccounted=certificate.unaccounted,
        valid=chosen.valid,
        count=count,
        going=count <= ROUNDS,
    )


@compiled
def _end(starts: Array, X: Sparse, claim: Claim, state: _Round) -> tuple[Certificate, Centres]:
    centres, (k, kinds, d) = dataclasses.replace(claim.centres, valid=state.valid), starts.shape
    weights = X.weigh(
        soft_weights(state.isolation[None], jnp.asarray(THRESHOLDS, X.dtype)[:, None])
    ).T
    labels = jnp.where(weights.max(-1) > 0, state.labels, -1)
    lengths = _lengths(X, centres, labels)
    z, beyond = _offsets(X, centres, labels, lengths), (lengths >= HORIZON)[:, None]
    trace = z.cell_sums(weights * jnp.square(jnp.minimum(lengths, HORIZON))[:, None])

    def scatters(vectors: Array, scale: Array) -> Array:
        along = weights / scale[labels] * z.matmul(vectors.mT.reshape(k * d, kinds))
        return z.rmatmul(along.T).reshape(kinds, k, d).swapaxes(0, 1)

    bound = scatter_bounds(starts, scatters, trace, claim.failure / (k * kinds))
    # A running sum of like terms may lose an epsilon for each.
    bound *= 1 + max(X.shape) * jnp.finfo(X.dtype).eps
    cells = dataclasses.replace(z, labels=labels)
    totals = Holdings(
        mass=cells.cell_sums(weights),
        scatter=jnp.where(cells.cell_sums(jnp.where(beyond, weights, 0)) > 0, jnp.inf, bound),
    )
    rows = {"isolation": state.isolation, "unaccounted": state.unaccounted}
    return Certificate(**_stages.verdict(claim, centres, totals), **rows), centres
