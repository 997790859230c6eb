"""WarmStart: a descent step from a random row, with the whole space for its subspace."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import fraction_from
from jldme._rows._frame import centre
from jldme.stages._plan import Plan
from jldme.stages._search._cost import solve


def random_row(key: Array, X: Array, budget: Array) -> Array:
    """A row that has budget."""
    n = len(budget)
    first = (fraction_from(key, budget.dtype) * n).astype(jnp.int32)
    return X[jnp.argmin(jnp.where(budget > 0, (jnp.arange(n) - first) % n, n))]


def warm_start(key: Array, X: Array, budget: Array, rank: Array, plan: Plan) -> Array:
    """A first probe, near some tight group of rows."""
    row_key, guess_key, probe_key, key = jax.random.split(key, 4)
    frame = centre(X, budget, random_row(row_key, X, budget))
    view = solve(key, frame, rank, plan.kernel.first_guess(guess_key, X.dtype), plan, wanted=False)
    return plan.route.next_probe(probe_key, X, budget, frame, view, plan)[0]
