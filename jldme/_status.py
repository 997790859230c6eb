"""Result codes, for what cannot be raised under tracing."""

import enum
from typing import Any

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """The `status` field of a result. `Status(int(result.status)).message` says what to do."""

    SUCCESS = 0
    BAD_ALPHA = 1
    ALPHA_BELOW_FLOOR = 2
    TOO_FEW_ROWS = 3
    BAD_BUDGET = 4
    BAD_INPUT = 5
    UNBOUNDED = 6
    ITERATION_LIMIT = 7
    BAD_PART = 8
    NO_PLAUSIBLE_SET = 9
    NO_MAJORITY = 10
    BLURRED = 11
    BAD_WEIGHTS = 12

    @property
    def message(self) -> str:
        """What went wrong, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "Success.",
    Status.BAD_ALPHA: "alpha must lie in (0, 1]. Pass the honest fraction of the rows.",
    Status.ALPHA_BELOW_FLOOR: (
        "alpha is below the floor that sized the list. Pass min_alpha, the smallest alpha in use."
    ),
    Status.TOO_FEW_ROWS: (
        "X has too few usable rows for alpha: alpha * n must be at least 1, and that many rows"
        " must be finite and below a quarter of the largest float. With weights, such rows must hold"
        " a share alpha of the total. Clean X or change alpha."
    ),
    Status.BAD_BUDGET: (
        "budget must be finite and non-negative, and sum to at least 1 over the finite rows of X."
        " Raise the budget or clean X."
    ),
    Status.BAD_INPUT: (
        "An argument is not finite or is out of range. Call outside jit and vmap to learn which."
    ),
    Status.UNBOUNDED: (
        "Some index has C_i = 0 and D_i = 0, so its weight can grow without limit. Drop or bound it."
    ),
    Status.ITERATION_LIMIT: (
        "The solver reached its iteration limit before its gap reached tol. Its weights and bounds are"
        " still valid."
        " Loosen tol, or raise max_iterations or dense_limit in Config. For robust_mean or sparse"
        " rows, whose filter was cut short, try another key."
    ),
    Status.BAD_PART: (
        "A part in Config broke its protocol. Every descent must end at a cost below infinity, and"
        " remove non-negative weights within budget, of mass 1/2 or more. Mend the part."
    ),
    Status.NO_PLAUSIBLE_SET: (
        "No alpha * n usable rows of X have a covariance of at most sigma^2, so there is nothing to"
        " certify. Raise sigma, or lower alpha."
    ),
    Status.NO_MAJORITY: (
        "alpha must be above one half, by more than rounding, for a single mean. Use"
        " jldme.output_list, which lists all that may be right."
    ),
    Status.BLURRED: (
        "X has tight groups so far apart that rounding has blurred one of them. The list is returned,"
        " but its bound is in doubt for that group. Drop the columns with huge values, or turn on"
        " 64-bit mode and pass X as float64."
    ),
    Status.BAD_WEIGHTS: (
        "weights must be finite and non-negative, and not all zero. Give a row the weight 0 to leave"
        " it out."
    ),
}


def first_failure(*checks: tuple[Any, Any]) -> jax.Array:
    """The code of the first `(failed, code)` pair that failed, else `SUCCESS`."""
    status = jnp.int32(Status.SUCCESS)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status
