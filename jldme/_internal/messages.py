"""Warnings and progress bars."""

import functools
import inspect
import os
import sys
import warnings
from typing import SupportsFloat

import jax

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WIDTH = 30


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def show_progress(done: SupportsFloat, *, task: str) -> None:
    """Redraw the bar at the fraction `done`, and end its line at 1."""
    done = float(done)
    line = f"\rjldme {task} [{'#' * round(_WIDTH * done):<{_WIDTH}}] {done:4.0%}"
    print(line, end="\n" * (done >= 1), file=sys.stderr, flush=True)


def report_progress(done: jax.Array, task: str) -> None:
    """The same from inside a program."""
    jax.debug.callback(functools.partial(show_progress, task=task), done)
