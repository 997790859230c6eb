"""The progress bar of `Config(progress=True)`."""

import sys
from typing import SupportsFloat

_WIDTH = 30


def show_progress(done: SupportsFloat, *, task: str) -> None:
    """Redraw the bar at the fraction `done`, and end its line at 1."""
    done = float(done)
    line = f"\rjldme {task} [{'#' * round(_WIDTH * done):<{_WIDTH}}] {done:4.0%}"
    print(line, end="\n" * (done >= 1), file=sys.stderr, flush=True)
