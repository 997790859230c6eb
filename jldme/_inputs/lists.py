"""Checks of a list that is passed back in."""

from typing import Any

import jax

from jldme._candidates import Candidates
from jldme._inputs import checks
from jldme._inputs.resolution import check_list
from jldme._rows.interface import Rows


def check_candidates(candidates: Any, trees: bool = False) -> None:
    checks.check_type(candidates, Candidates, "candidates", "the result of output_list")
    if not trees and not hasattr(candidates.means, "shape"):
        raise TypeError(
            "candidates.means is a pytree. Use jldme.tree.select, jldme.tree.assign and"
            " jldme.tree.certify, or flatten the rows and call jldme.output_list."
        )


def check_single(candidates: Candidates) -> None:
    if candidates.valid.ndim != 1:
        raise ValueError("candidates is a batch of lists. Use jax.vmap, or jldme.pool them first.")


def check_precision(candidates: Candidates) -> None:
    if checks.is_narrowed(candidates.means):
        means, radius, valid = jax.device_get(
            (candidates.means, candidates.radius, candidates.valid)
        )
        check_list(means[valid], radius[valid])


def rows_for(candidates: Any, rows: Any, name: str) -> Rows:
    """Rows that can be compared with a single list."""
    check_candidates(candidates)
    check_single(candidates)
    check_precision(candidates)
    alpha = min(2 / len(candidates.valid), 1)
    rows = checks.as_queries(rows, name, alpha)
    checks.check_columns(rows, name, candidates.means.shape[1], "candidates")
    return rows
