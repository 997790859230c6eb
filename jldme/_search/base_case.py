"""The lemma "Termination Base Case": a descent may stop at a cost of `O(l sigma^2)`.

Sigma is not known, but random probes bound it from below. One of them is a typical honest row, and the
nearest unit of weight is at a mean square distance from it of at most about

- `2 r sigma^2` in the whole space, where r is the rank of the honest covariance;
- `2 l sigma^2` in any subspace of l dimensions that was chosen before the probes were drawn.

So the least such distance among all probes is at most about `2 l sigma^2`, in the first case after it is
multiplied by `l / r`. The *base cost* is three times that. It holds for all later rounds too.
"""

import jax.numpy as jnp
from jax import Array

from jldme._search.bounds import Points, least_bound
from jldme._search.parts import Problem, Solution
from jldme._search.probes import widest_variance
from jldme._search.warm_start import Probes

# With this multiple, the base cost is at most about `6 l sigma^2`. A stop by the paper's test proves no
# more than that, which is twice an honest probe's bound of `3 l sigma^2`.
_MULTIPLE = 3.0


def known(problem: Problem) -> Array:
    """The logarithm of the base cost that a problem comes with."""
    unknown = jnp.full((), -jnp.inf, problem.X.dtype)
    return unknown if problem.log_base_cost is None else problem.log_base_cost


def from_warm_start(problem: Problem, probes: Probes) -> Array:
    """The logarithm of the base cost that these probes prove in the whole space.

    Once a probe has gone out of use they prove nothing, since it may have been the honest one.
    """
    log_cost = jnp.log(_MULTIPLE * problem.share) + 2 * jnp.log(probes.bounds.min())
    return jnp.where(((probes.bounds < jnp.inf) | (probes.budget == 0)).all(), log_cost, -jnp.inf)


def from_subspace(
    current: Solution, probes: Points, rows: Points, budget: Array, count: Array
) -> Array:
    """The same in the V of a solution, or minus infinity if that is too low for the solution.

    Only the first `count` probes are real. Lengths are over the root of the solution's cost.
    """
    least = least_bound(probes, rows, budget, _needed(current) / _MULTIPLE, count)
    return current.log_cost + jnp.log(_MULTIPLE * least)


def is_reached(current: Solution, log_base_cost: Array) -> Array:
    """Whether a descent may stop at this solution."""
    return current.log_cost + jnp.log(_needed(current)) <= log_base_cost


def _needed(current: Solution) -> Array:
    """The least base cost at which a descent may stop at this solution, over the solution's cost.

    The lemma bounds the distance of borrowed honest rows by the top eigenvalue. So no single direction
    may have a variance above `l sigma^2`, which is a sixth of the base cost.
    """
    return jnp.maximum(2 * _MULTIPLE * widest_variance(current), 1)
