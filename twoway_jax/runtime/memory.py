"""Keep within the process's memory and its memory mappings.

What could only run until the memory ends is refused at once. A model's programs take about a thousand mappings, Linux
allows 65,530 by default, and past that XLA crashes the process.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from twoway_jax.errors import TwowayError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_WHERE_UNKNOWN = 2**38  # Windows has no sysconf: take a large workstation's
_MOST_SHARE = 0.7


@cache
def total_memory() -> int:
    """The bytes that this process could have at most: the machine's, or its container's if fewer."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_WHERE_UNKNOWN]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(what: str, n_bytes: float) -> None:
    """`what` starts the message, and names the option: "`draws=10,000,000,000`"."""
    if n_bytes > total_memory():
        raise TwowayError(
            f"{what} would need at least {n_bytes // 10**9:,.0f} GB of memory, and this machine has "
            f"{total_memory() / 1e9:,.1f} GB. Ask for fewer."
        )


def share_in_use() -> float:
    """The share of its allowed memory mappings that the process holds."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # other systems have no such limit
        return 0.0


def is_crowded() -> bool:
    """Whether compiled code should be let go before more is loaded."""
    return share_in_use() > _MOST_SHARE
