"""The stages of `output_list`, and the parts of its search, for studying or replacing them."""

from jldme._entries import Entries
from jldme._refinement.shortlist import Shortlist
from jldme._search.costs import certified_cost, evaluate, printed_cost, rough_cost, trace_cost
from jldme._search.parts import CostRule, ProbeRule, Problem, RemovalRule, Solution
from jldme._search.probes import cheapest_probe, probe_at_mean, probe_by_bounds
from jldme._search.removal import nearer_half, within_twice_the_median
from jldme._search.sample import SearchSample
from jldme.stages._api import cover, draw_sample, measure, merge, refine, search, shortlist
from jldme.stages._history import History, history
from jldme.stages._search_api import descend_cost, list_loop, remove_weight, warm_start

__all__ = [
    "CostRule", "Entries", "History", "ProbeRule", "Problem", "RemovalRule", "SearchSample",
    "Shortlist", "Solution", "certified_cost", "cheapest_probe", "cover", "descend_cost", "draw_sample",
    "evaluate", "history", "list_loop", "measure", "merge", "nearer_half", "printed_cost",
    "probe_at_mean", "probe_by_bounds", "refine", "remove_weight", "rough_cost", "search", "shortlist",
    "trace_cost", "warm_start", "within_twice_the_median",
]  # fmt: skip
