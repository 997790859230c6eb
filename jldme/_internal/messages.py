"""Warnings and progress bars."""

import functools
import inspect
import os
import sys
import warnings
from typing import Any, SupportsFloat

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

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


def _lower_unless_exported(context: Any, value: Any) -> list:
    parameters = getattr(context.module_context, "lowering_parameters", None)
    if getattr(parameters, "for_export", False):
        raise ValueError(
            "Config(progress=True) needs a callback to the host, which jax.export cannot store."
            " Export with progress=False."
        )
    return [value]


# The identity. Only when a program is lowered is it known whether that is for export.
_not_for_export = Primitive("jldme_progress")
_not_for_export.def_impl(lambda value: value)
_not_for_export.def_abstract_eval(lambda value: value)
batching.defvectorized(_not_for_export)
mlir.register_lowering(_not_for_export, _lower_unless_exported)


def report_progress(done: jax.Array, task: str) -> None:
    """The same from inside a program."""
    jax.debug.callback(functools.partial(show_progress, task=task), _not_for_export.bind(done))
