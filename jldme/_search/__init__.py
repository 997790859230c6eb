"""The search: the paper's OutputList and DescendCost, and the rules that they are given."""
