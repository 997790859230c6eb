"""The packing SDP under a Ky Fan norm, in its decision and optimisation forms.

maximise   sum_i w_i                         minimise   Tr M + Tr W
such that  sum_i w_i A_i <= I                such that  <A_i, M> + <B_i, W> >= 1
           |sum_i w_i B_i|_k <= k,  w >= 0              |W| <= Tr W / k,  M, W >= 0
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jldme._config import DEFAULT, Config
from jldme._driver.transforms import in_one_program
from jldme._inputs import checks
from jldme._internal.history import blank
from jldme._internal.records import public_record
from jldme._status import Status, first_failure
from jldme.linalg._matrices import DiagonalMatrix, FactoredMatrix, times
from jldme.sdp._constraint import DiagonalConstraint, Goal
from jldme.sdp._instance import Instance, as_factors, normalise
from jldme.sdp._multiplicative_weights import multiplicative_weights
from jldme.sdp._packing_rule import capped_packing
from jldme.sdp._step import ROUNDING

T = TypeVar("T")


@public_record
class Packing:
    """The result of `solve_packing`. After bad input under tracing, the numbers are NaN.

    Attributes:
        weights: `(n,)`, feasible. On the matrix-free path that fails with probability below 0.006.
            An unbounded instance has infinite weights on its zero matrices, and 0 elsewhere.
        value: Their sum.
        upper_bound: The value of a feasible covering pair. It holds whatever was drawn.
        iterations: How many the solver used.
        status: 0 if `upper_bound <= (1 + tol) * value`, else a `Status` code.
        history: `None`, unless it was asked for. Then it is `(max_iterations, 2)`: the best value and
            upper bound after each iteration, and then NaN. On the matrix-free path the value is proved
            only near the end, and is 0 until then.
    """

    weights: Array
    value: Array
    upper_bound: Array
    iterations: Array
    status: Array
    history: Array | None = None


@public_record
class Decision:
    """The result of `packing_covering_decision`. Both certificates are feasible; one also decides.

    Attributes:
        is_packing: True if `weights` decide, with `value >= 1 - tol`. If False and `status` is 0,
            the pair decides, with `upper_bound <= 1 + tol`.
        weights: `(n,)` packing weights, as in `Packing`.
        value: Their sum.
        M: The covering matrix of the A side. It has the methods `apply`, `dense` and `trace`.
        W: The covering matrix of the B side, likewise.
        upper_bound: `Tr M + Tr W`. An unbounded instance has no covering pair, and this is infinite.
        iterations: How many the solver used.
        status: 0, or a `Status` code.
        history: As in `Packing`.
    """

    is_packing: Array
    weights: Array
    value: Array
    M: DiagonalMatrix | FactoredMatrix
    W: FactoredMatrix
    upper_bound: Array
    iterations: Array
    status: Array
    history: Array | None = None


def _solve(
    key: Array,
    instance: Instance,
    enough: Callable[[Array, Array], Array],
    *,
    config: Config,
    history: bool,
    keep_cover: bool = False,
) -> tuple[Packing, tuple]:
    """Run the loop until `enough(value, upper bound)` holds at the instance's own scale."""
    margin = 1 + ROUNDING * jnp.finfo(instance.scale.dtype).eps
    fine, unbounded = instance.status == Status.SUCCESS, instance.status == Status.UNBOUNDED

    def done(value: Array, upper: Array) -> Array:
        return enough(value / margin, upper * margin)

    bounds = blank(history, (config.max_iterations, 2), instance.scale.dtype)
    goal = Goal(done, jnp.where(fine, config.max_iterations, 0), keep_cover, bounds)
    if isinstance(instance.A, DiagonalConstraint):
        found = capped_packing(key, instance.A, instance.B, goal)
    else:
        found = multiplicative_weights(key, instance.A, instance.B, goal)
    weights = jnp.where(fine, instance.original(found.weights / margin), jnp.nan)
    weights = jnp.where(unbounded, jnp.where(instance.unbounded, jnp.inf, 0), weights)
    factor = margin / instance.scale / instance.scale
    packing = Packing(
        weights=weights,
        value=weights.sum(),
        upper_bound=jnp.where(fine | unbounded, found.upper * factor, jnp.nan),
        iterations=found.iterations,
        status=first_failure(
            (~fine, instance.status),
            (~done(found.weights.sum(), found.upper), Status.ITERATION_LIMIT),
        ),
        history=None if found.history is None else found.history / instance.scale / instance.scale,
    )
    return packing, tuple(times(matrix, factor) for matrix in found.cover)


def _optimise(key: Array, instance: Instance, tol: Array, **settings: Any) -> Packing:
    return _solve(key, instance, lambda value, upper: upper <= (1 + tol) * value, **settings)[0]


def _decide(key: Array, instance: Instance, tol: Array, **settings: Any) -> Decision:
    one = jnp.square(instance.scale)

    def decided(value: Array, upper: Array) -> Array:
        # At the instance's scale both are finite and positive once an iteration has run.
        return (upper < jnp.inf) & ((value >= (1 - tol) * one) | (upper <= (1 + tol) * one))

    packing, (M, W) = _solve(key, instance, decided, keep_cover=True, **settings)
    return Decision(is_packing=packing.value >= 1 - tol, M=M, W=W, **vars(packing))


def _program(
    key: Array,
    C: Array,
    D: Array,
    k: Array,
    tol: Array,
    *,
    form: Callable[..., T],
    static_k: int | None,
    **settings: Any,
) -> T:
    tol = jnp.asarray(tol, D.dtype)
    instance = normalise(C, D, k, tol, static_k=static_k, config=settings["config"])
    return form(key, instance, tol, **settings)


def _call(
    key: Array,
    C: Any,
    D: Any,
    k: Any,
    *,
    form: Callable[..., T],
    tol: Any,
    history: Any,
    config: Config,
) -> T:
    arguments = checks.as_key(key), *as_factors(C, D, k), checks.as_tolerance(tol)
    checks.check_config(config)
    static_k = arguments[3] if isinstance(arguments[3], int) else None
    result = in_one_program(
        *arguments,
        function=_program,
        form=form,
        static_k=static_k,
        history=bool(history),
        config=config,
    )
    checks.raise_for_bad_input(result.status)  # type: ignore[attr-defined]
    return result


def solve_packing(
    key: Array,
    C: Any,
    D: Any,
    k: int | Array,
    *,
    tol: float | Array = 0.01,
    history: bool = False,
    config: Config = DEFAULT,
) -> Packing:
    """Maximise `sum(w)` such that `sum_i w_i A_i <= I` and `|sum_i w_i B_i|_k <= k`.

    Args:
        key: A PRNG key. Only the matrix-free path draws from it.
        C: `(n, l, r)`, with `A_i = C[i] @ C[i].T`. Or `(n,)` for the diagonal side
            `A_i = C[i]**2 e_i e_i^T`, that is `w_i <= 1 / C[i]**2`, which costs O(n).
        D: `(n, m, s)`, with `B_i = D[i] @ D[i].T`.
        k: How many eigenvalues the Ky Fan norm adds up, from 1 to m.
        tol: The relative gap at which the solver stops.
        history: Whether to keep both bounds from every iteration.
        config: Its `dense_limit` and `max_iterations` apply.

    Returns:
        A `Packing`, with `weights` of shape `(n,)`.

    Example:
        >>> C, D = np.ones(3), 2 * np.eye(3)[..., None]
        >>> round(float(jldme.sdp.solve_packing(jax.random.key(0), C, D, k=1).upper_bound), 1)
        0.8
    """
    return _call(key, C, D, k, form=_optimise, tol=tol, history=history, config=config)


def packing_covering_decision(
    key: Array,
    C: Any,
    D: Any,
    k: int | Array,
    *,
    tol: float | Array = 0.01,
    history: bool = False,
    config: Config = DEFAULT,
) -> Decision:
    """Find packing weights of sum at least `1 - tol`, or a covering pair of trace at most `1 + tol`.

    The loop stops as soon as either certificate holds, which is far sooner than `solve_packing` when
    the optimum is not near 1.

    Args:
        key, C, D, k, tol, history, config: As for `solve_packing`.

    Returns:
        A `Decision`, with `weights` of shape `(n,)`, an `(l, l)` matrix M and an `(m, m)` matrix W.

    Example:
        >>> C, D = np.ones(3), 2 * np.eye(3)[..., None]
        >>> bool(jldme.sdp.packing_covering_decision(jax.random.key(0), C, D, k=1).is_packing)
        False
    """
    return _call(key, C, D, k, form=_decide, tol=tol, history=history, config=config)
