"""Work that cannot fit in memory is refused before it starts."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

# A container's limit, under either version of Linux's control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# Rows are read into one array, and any work on them needs at least one more.
_COPIES = 2


@functools.cache
def capacity() -> float:
    """The bytes of the host or of all its devices, whichever are more. Infinite if that is not known."""
    host = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        host.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            host.append(int(Path(limit).read_text()))
    devices = sum((x.memory_stats() or {}).get("bytes_limit", 0) for x in jax.local_devices())
    return max(min(host), devices)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `what` needs so many bytes, if there are fewer."""
    if size > capacity():
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this machine has"
            f" {capacity() / 1e9:,.1f} GB. {remedy}"
        )


def check_rows_fit(shape: tuple[int, ...], dtype: Any) -> None:
    check_memory(
        _COPIES * math.prod(shape) * dtype.itemsize,
        f"This call holds {' x '.join(f'{size:,}' for size in shape)} values of X at once, which",
        "Pass fewer rows or columns. A file is streamed only if it has many more rows than columns;"
        " for robust_mean, alpha must also be concrete, and not close to 1/2 or 1.",
    )
