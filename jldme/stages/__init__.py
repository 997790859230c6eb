"""The stages of `output_list`, for studying or recombining them."""

from jldme.stages._api import descend_cost, list_loop, merge, refine, remove_weight, warm_start
from jldme.stages._entries import Entries

__all__ = ["Entries", "descend_cost", "list_loop", "merge", "refine", "remove_weight", "warm_start"]
