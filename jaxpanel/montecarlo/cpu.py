"""What the runner assumes of XLA on a CPU."""

import contextlib
import math
import re
import threading
from typing import Any

import jax

#: A batched LAPACK call with less work than this (entries × matrix size) stays on one thread.
_SMALL_BATCH = 20_000
_ONE_AT_A_TIME = threading.Lock()


def turn(calls: str) -> contextlib.AbstractContextManager[Any]:
    """The lock, if one is needed, to hold while a program that makes these `calls` runs.

    Before jax 0.12 a large batched LAPACK call shares out its work to XLA's threads and then
    waits, on one of them. With such a call on every thread, none is left to do the work.
    """
    if jax.__version_info__ < (0, 12) and _has_large_lapack_batch(calls):
        return _ONE_AT_A_TIME
    return contextlib.nullcontext()


def _has_large_lapack_batch(calls: str) -> bool:
    for call in re.findall(r"custom_call @lapack_.*", calls):
        for dimensions in re.findall(r"tensor<((?:\d+x){3,})", call):
            shape = [int(size) for size in dimensions.split("x")[:-1]]
            if math.prod(shape[:-2]) > 1 and math.prod(shape) * max(shape[-2:]) > _SMALL_BATCH:
                return True
    return False
