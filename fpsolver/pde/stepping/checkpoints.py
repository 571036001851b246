"""The states of a recurrence in reverse, without keeping them all."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

Stored = TypeVar("Stored")


def reversed_states(
    first: Stored, advance: Callable[[int, Stored], Stored], count: int, room: float, start: int = 0
) -> Iterator[Stored]:
    """Yield state `start + count` down to state `start`, where state i + 1 is advance(i, state i).

    About `room` states are held at a time. Where that is too few, some are kept as checkpoints, and those
    between are computed again, to the same bits.
    """
    if count < max(room, 2):
        stride = 1
    elif 2 * math.sqrt(count) <= room:
        stride = math.ceil(math.sqrt(count))
    else:
        stride = math.ceil(count / max(2, room // 3))
    kept = [first]
    state = first
    for i in range(count):
        state = advance(start + i, state)
        if (i + 1) % stride == 0 and i + 1 < count:
            kept.append(state)
    yield state
    del state
    while kept and count:
        at = (len(kept) - 1) * stride
        length = min(stride, count - at) - 1
        yield from (
            reversed_states(kept.pop(), advance, length, room - len(kept), start + at)
            if length
            else [kept.pop()]
        )
