"""From the search's cores to a short and exact list: cells, tree, shortlist, pass and cover."""
