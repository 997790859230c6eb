"""The public edge: arguments are checked and converted, and programs compiled and called."""
