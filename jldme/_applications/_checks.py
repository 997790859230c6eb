"""Checks of a list that is passed back in."""

from typing import Any

from jldme._candidates import Candidates
from jldme._edge import _inputs
from jldme._rows._held import Rows


def check_candidates(candidates: Any) -> None:
    _inputs.check_type(candidates, Candidates, "candidates", "the result of output_list")


def rows_for(candidates: Any, rows: Any, name: str) -> Rows:
    """Rows that can be compared with a single list."""
    check_candidates(candidates)
    if candidates.means.ndim != 2:
        raise ValueError("candidates is a batch of lists. Use jax.vmap, or jldme.pool them first.")
    rows = _inputs.as_held_rows(rows, name)
    _inputs.check_columns(rows, name, candidates.means.shape[1], "candidates")
    return rows
