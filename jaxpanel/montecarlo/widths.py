"""How many replications an accelerator computes together: the width of a call, in lanes."""

import math
import threading
from collections.abc import Iterable
from typing import Any

#: The most replications in one call.
WIDEST = 1024
#: The share of an accelerator's memory that one call may take. It runs one call at a time.
MEMORY_SHARE = 0.4
#: The share of a batch's lanes that may be spare.
_WASTE = 0.1
_TURNS: dict[Any, threading.Lock] = {}


def turn(device: Any) -> threading.Lock:
    """The lock to hold during a call on this device, whichever cell or study makes it."""
    return _TURNS.setdefault(device, threading.Lock())


def affordable(device: Any, call: Any, width: int) -> int:
    """The width that the device's memory allows, judging by a `call` compiled at this `width`."""
    memory = (device.memory_stats() or {}).get("bytes_limit")
    needed = getattr(call.memory_analysis(), "temp_size_in_bytes", 0)
    return max(int(width * MEMORY_SHARE * memory / needed), 1) if memory and needed else WIDEST


def even_width(count: int, widest: int, ready: Iterable[int] = ()) -> int:
    """A width that leaves few lanes spare in `count` replications; if it can, a `ready` one."""

    def fits(width: int) -> bool:
        return -count % width <= _WASTE * count

    steps = range(math.ceil(count / widest), count + 1)
    best = next(filter(fits, (math.ceil(count / each) for each in steps)))
    return max(
        (width for width in ready if best < 2 * width <= 2 * widest and fits(width)), default=best
    )


def is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return "resource_exhausted" in text or "out of memory" in text
