"""Our part, from cores to the list: cells, their tree, a shortlist, a pass, and the cover."""
