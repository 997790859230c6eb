"""OutputList, the main job."""

from typing import Any

from jax import Array

from jldme._candidates import Candidates
from jldme._config import DEFAULT, Config
from jldme._edge import _inputs
from jldme._edge._warn import warn
from jldme.stages._decode import decode
from jldme.stages._routes import make_plan

# Below this a call takes minutes on a CPU.
_SLOW_ALPHA = 5e-4


def output_list(
    key: Array,
    X: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Candidates:
    """List at most `ceil(2 / alpha)` means, one within `O(sigma / sqrt(alpha))` of the honest mean.

    The honest rows are any `alpha * n` rows of X, and sigma is the root of the top eigenvalue of
    their covariance. The other rows may be anything. `docs/guarantees.md` says how much of the bound
    is proved.

    Args:
        key: A PRNG key, of either style.
        X: `(n, d)` real data. Rows with NaN or infinities are outliers, and still count in n.
        alpha: A lower bound on the honest fraction, in (0, 1]. It may be traced.
        min_alpha: The smallest value that a traced alpha takes, 0.05 by default. It sets the shapes
            and the cost. A traced alpha below it gives `Status.ALPHA_BELOW_FLOOR`.
        config: Static settings.

    Raises:
        TypeError, ValueError: For a wrong argument. Under tracing, a wrong value gives an empty
            list and a status instead.

    References:
        Cherapanamjeri, Mohanty and Yau, *List Decodable Mean Estimation in Nearly Linear Time*, 2020.
    """
    key = _inputs.as_key(key)
    alpha, floor = _inputs.as_alpha(alpha, min_alpha)
    X = _inputs.as_held_rows(X, alpha=floor)
    _inputs.check_config(config)
    if isinstance(alpha, float) and alpha * len(X) < 1 - 1e-6:
        raise ValueError(
            f"X has {len(X)} rows, too few for alpha = {alpha:g}: not even one would be honest."
            " Pass at least 1 / alpha rows, or raise alpha."
        )
    if floor < _SLOW_ALPHA:
        warn(
            f"At alpha = {floor:g} the list has {2 / floor:,.0f} slots, and the time grows as their"
            " square: on a CPU, from minutes at 0.0005 to an hour or more at 0.0001."
            " Raise alpha if you can."
        )
    result = decode(key, X, alpha, make_plan(config, alpha, floor, X.shape[1]))
    _inputs.raise_for_bad_input(result.status)
    return result
