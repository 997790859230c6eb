"""One interface for the rows of X, and its dense and sparse implementations."""
