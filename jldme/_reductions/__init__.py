"""Wide and sparse rows, reduced to dense coordinates in a basis of few dimensions."""
