"""Pictures of a list and of a search. They need the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jldme
from jldme._inputs import checks
from jldme._inputs.lists import rows_for
from jldme._inputs.sparse import is_sparse

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.patches import Circle
except ImportError as error:
    raise ImportError("jldme.plot needs matplotlib. Install the 'plot' extra.") from error

__all__ = ["plot_candidates", "plot_history"]

# Entries this many times wider than the median one do not get to choose the view.
_WIDE = 10
_TRIES = 200


def _separation(points: np.ndarray) -> float:
    gaps = np.linalg.norm(points[:, None] - points[None], axis=-1)
    return -np.sum(1 / np.maximum(gaps[np.triu_indices(len(points), 1)], 1e-9) ** 2)


def _plane(means: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Two orthonormal columns along which the closest of the centred means stay apart."""
    d = means.shape[1]
    if d <= 2:
        return np.eye(d, 2)
    # The rows supply the directions that one or two means leave open.
    faint = 1e-3 * rows / max(np.linalg.norm(rows), 1e-300)
    axes = np.linalg.svd(np.vstack([means, faint, np.zeros((2, d))]), full_matrices=False)[2]
    span = axes[: max(len(means) - 1, 2)].T
    turns = np.random.default_rng(0).standard_normal((_TRIES, span.shape[1], 2))
    planes = [span[:, :2]] + [span @ np.linalg.qr(turn)[0] for turn in turns if len(means) > 3]
    return max(planes, key=lambda plane: _separation(means @ plane))


def plot_candidates(
    candidates: jldme.Candidates, X: Any, *, ax: Axes | None = None, max_rows: int = 5000
) -> Axes:
    """Draw rows in their group's colour, and each entry with a circle of twice its spread.

    A group has a solid circle and a plus, and an alternative a dashed circle and a cross. Rows that
    no entry explains are grey. The plane is the best of many, in the span of the entries, at keeping
    close entries apart.

    Args:
        candidates: A single list.
        X: `(n, d)` rows.
        ax: Where to draw, or `None` for a new figure.
        max_rows: The most rows that are drawn.

    Returns:
        The axes.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> found = jldme.output_list(jax.random.key(0), data.X, alpha=0.1)
        >>> len(jldme.plot.plot_candidates(found, data.X).patches) == int(found.size)
        True
    """
    if is_sparse(X):
        raise TypeError("X must be dense for a plot. Pass X[:500].todense(), or other such rows.")
    X = checks.as_array(X, "X")
    rows_for(candidates, X, "X")
    size = int(candidates.size)
    if not size:
        raise ValueError(f"candidates is empty. {jldme.Status(int(candidates.status)).message}")
    max_rows = checks.as_static_count(max_rows, "max_rows")
    X = np.asarray(X[np.random.default_rng(0).choice(len(X), min(max_rows, len(X)), replace=False)])
    labels, finite = np.asarray(jldme.assign(candidates, X)), np.isfinite(X).all(-1)
    means, spread = (
        np.asarray(x, np.float64)[:size] for x in (candidates.means, candidates.spread)
    )
    typical = spread <= _WIDE * np.median(spread[spread > 0] if spread.any() else spread)
    origin = means[typical].mean(0)
    means, rows, labels = means - origin, X[finite] - origin, labels[finite]
    scale = np.abs(means[typical]).max() or 1.0
    plane = _plane(means[typical] / scale, rows[(labels >= 0) & typical[labels]][:500])
    centres, points = means @ plane, rows @ plane

    ax = ax or plt.subplots(figsize=(6.5, 6.5), layout="constrained")[1]
    palette = np.delete(plt.get_cmap("tab10")(np.arange(10)), 7, axis=0)  # Its grey means no entry.
    colours = np.vstack([np.resize(palette, (size, 4)), [0.7, 0.7, 0.7, 1]])
    ax.scatter(points[:, 0], points[:, 1], s=5, c=colours[labels], alpha=0.4, linewidths=0)
    groups = np.asarray(candidates.is_group)[:size]
    for chosen, marker, colour in ((groups, "+", "black"), (~groups, "x", "dimgrey")):
        ax.scatter(centres[chosen, 0], centres[chosen, 1], marker=marker, c=colour, s=40, zorder=3)
    for j, (x, y) in enumerate(centres):
        style = {"color": colours[j]} if groups[j] else {"color": "dimgrey", "linestyle": "--"}
        ax.add_patch(Circle((x, y), 2 * spread[j], fill=False, **style))
        weight = "bold" if groups[j] else "normal"
        ax.annotate(str(j), (x, y), xytext=(5, 5), textcoords="offset points", fontweight=weight)
    edge = 1.1 * (np.abs(centres).max(-1) + 3 * spread)[typical].max() or 1.0
    ax.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
    ax.set_title(
        f"{groups.sum()} groups, {(~groups).sum()} alternatives (dashed); circles are twice the spread"
    )
    return ax


def plot_history(
    history: jldme.stages.History, honest: Any = None, *, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw each round's cost against its steps, and the budget that is left against the rounds.

    Args:
        history: A single result of `stages.history`.
        honest: An `(n,)` mask of the honest rows of X, if you know them. Their budget is then drawn too.
        axes: Two axes to draw on, or `None` for a new figure.

    Returns:
        The two axes.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> history = stages.history(jax.random.key(0), data.X, alpha=0.1)
        >>> costs, budget = jldme.plot.plot_history(history, data.inlier)
        >>> len(costs.lines) == int(history.rounds)
        True
    """
    checks.check_type(history, jldme.stages.History, "history", "the result of stages.history")
    if history.costs.ndim != 2:
        raise ValueError("history is a batch. Pick one by jax.tree.map(lambda x: x[i], history).")
    history, parts = jax.device_get(history), {"all rows": np.ones(len(history.rows), bool)}
    if honest is not None:
        honest = np.asarray(honest)
        if honest.dtype != bool or honest.ndim != 1 or len(honest) <= history.rows.max():
            raise ValueError("honest must be a boolean mask. Pass one entry for each row of X.")
        parts["honest rows"] = honest[history.rows]
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")[1]
    (costs, budget), rounds = axes, int(history.rounds)

    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, rounds))
    for row, colour in zip(history.costs, colours, strict=False):
        costs.plot(1 + np.arange(len(row)), row, "o-", color=colour, markersize=4)
    costs.set(xlabel="step", ylabel="cost", title="Each round's descent; later ones are lighter")
    costs.set_yscale("log" if (history.costs > 0).any() else "linear")
    for name, mask in parts.items():
        taken = np.r_[0, history.removed[:rounds, mask].sum(1).cumsum()]
        budget.plot(history.budget[mask].sum() - taken, "o-", markersize=4, label=name)
    budget.axhline(1, color="grey", linestyle=":", label="one unit")
    budget.set(xlabel="round", ylabel="budget left", title="What the rounds remove", ylim=(0, None))
    budget.legend()
    for ax in axes:
        ax.locator_params(axis="x", integer=True)
    return axes
