"""The public edge: arguments are checked and converted here, before any program runs."""
