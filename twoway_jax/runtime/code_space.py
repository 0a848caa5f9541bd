"""Keep compiled code from using up the process's memory mappings.

A model's programs take about a thousand, Linux allows 65,530 by default, and past that XLA crashes the process.
"""

import gc
from pathlib import Path

import jax

_MOST_SHARE = 0.7
_grown = False


def note_new_program() -> None:
    global _grown
    _grown = True


def share_in_use() -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # other systems have no such limit
        return 0.0


def make_room() -> None:
    """Near the limit, let go of all compiled code. Whatever is needed again is compiled again."""
    global _grown
    if _grown:
        _grown = False
        if share_in_use() > _MOST_SHARE:
            jax.clear_caches()
            gc.collect()
