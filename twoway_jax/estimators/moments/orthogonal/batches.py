"""Run a program over many batches of spells, on all of a CPU's cores."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

R = TypeVar("R")

_MOST_THREADS = 8  # more would wait for the interpreter


def in_threads(work: Callable[[int], R], items: Sequence[int]) -> Iterator[R]:
    """`map`, for work that calls one program. XLA runs a thread's calls in turn, and different threads' at once."""
    yield from map(work, items[:1])  # which compiles the program
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    n_threads, started = min(n_cores, _MOST_THREADS), deque[Future[R]]()

    def in_float64(item: int) -> R:
        with jax.enable_x64(True):  # a thread has its own setting
            return work(item)

    pool = ThreadPoolExecutor(n_threads)
    try:
        for item in items[1:]:
            started.append(pool.submit(in_float64, item))
            if len(started) > 2 * n_threads:
                yield started.popleft().result()
        yield from (one.result() for one in started)
    finally:
        pool.shutdown(cancel_futures=True)


def picked(tree: Any) -> Callable[[np.ndarray], Any]:
    """From positions to the same tree with only those spells."""
    return lambda positions: jax.tree.map(lambda values: values[positions], tree)
