"""Work on the host's cores. NumPy and compiled programs both release the interpreter lock."""

import functools
import operator
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

# Beyond this the threads mostly wait for the interpreter.
_MOST_THREADS = 8


def cores() -> int:
    """The cores that this process may use, which a batch scheduler may have restricted."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[..., Any], *each: Sequence[Any]) -> list[Any]:
    """`function` of one item from each list, for every item.

    A call from within `function` does its own work if no other thread is free.
    """
    calls = list(zip(*each, strict=True))
    results, waiting = [None] * len(calls), iter(range(len(calls)))

    def work() -> None:
        for j in waiting:
            results[j] = function(*calls[j])

    others = min(cores(), _MOST_THREADS, len(calls)) - 1
    helpers = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(others)]
    try:
        work()
    finally:
        list(waiting)  # after an interruption, the helpers find nothing left
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of these tasks, which may run at the same time."""
    return in_parallel(operator.call, tasks)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(max(min(cores(), _MOST_THREADS) - 1, 1), "jaxpanel")
