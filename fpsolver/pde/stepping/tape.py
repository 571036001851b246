"""The stages of a forward solve, kept for its gradient. Those that do not fit are computed again."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices, aligned_zeros
from fpsolver.compiled.program import NO_NUMBERS, NO_ROWS
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.checkpoints import reversed_states
from fpsolver.pde.stepping.marching import PIECE, TAPED
from fpsolver.pde.stepping.polynomials import IMPLICIT_STAGES
from fpsolver.pde.stepping.schedule import Schedule

# A tape holds this many numbers if memory allows; beyond that, steps are taken twice.
TAPE_NUMBERS = 1.6e7


class Recorder(NamedTuple):
    """What a stepper lends its tape. Its `room` is in vectors, and `most_stages` are those of one step."""

    grid: Grid
    advance: Callable[..., None]
    room: float
    most_stages: int


class Tape:
    """Has one of its `rows` for each stage."""

    def __init__(self) -> None:
        self.rows = NO_ROWS
        self._fillings = 0

    def _record(
        self,
        recorder: Recorder,
        pieces: Schedule,
        cursor: Indices,
        mu: Array,
        integrals: Array = NO_ROWS,
        snapshots: Array = NO_ROWS,
        *,
        dry: bool = False,
    ) -> None:
        """Go on from the cursor for as many steps as the tape holds, and for one at least.

        A `dry` run writes nothing on it.
        """
        size = recorder.grid.size
        if not len(self.rows):
            self.rows = aligned_zeros(
                int(max(IMPLICIT_STAGES, min(TAPE_NUMBERS / size, recorder.room))), size
            )
        cursor[TAPED] = 0
        rows = np.empty((len(self.rows), 0)) if dry else self.rows
        recorder.advance(pieces, cursor, True, mu, NO_NUMBERS, integrals, rows, snapshots)
        if not cursor[TAPED]:
            self.rows = aligned_zeros(recorder.most_stages, size)
            self._record(recorder, pieces, cursor, mu, integrals, snapshots, dry=dry)

    def filled(
        self, recorder: Recorder, pieces: Schedule, mu: Array, integrals: Array, snapshots: Array
    ) -> Iterator[Indices]:
        """Carry the masses forward in place, at once.

        The result refills the tape for each stretch that it can hold, from the last stretch to the first, and
        yields the cursor at the end of that stretch.
        """
        cursor = np.zeros(3, np.int64)
        kept = list[tuple[Indices, Array]]()
        stride = 1
        count = 0
        dry = False
        rows = len(self.rows)
        while cursor[PIECE] < len(pieces):
            if count % stride == 0:
                kept.append((cursor.copy(), recorder.grid.copy(mu)))
            if len(kept) > max(2, recorder.room / 2):
                kept = kept[::2]
                stride = 2 * stride
            # Only the last filling is of use, and the last call shows which that is going to be.
            dry = count < self._fillings - 1
            self._record(recorder, pieces, cursor, mu, integrals, snapshots, dry=dry)
            if count and len(self.rows) != rows:
                # The fillings so far no longer fit the tape, which has grown.
                mu[:] = kept[0][1]
                integrals[:] = 0
                return self.filled(recorder, pieces, mu, integrals, snapshots)
            count = count + 1
            rows = len(self.rows)
        self._fillings = count

        def again(_: int, state: tuple[Indices, Array]) -> tuple[Indices, Array]:
            state = state[0].copy(), recorder.grid.copy(state[1])
            self._record(recorder, pieces, *state)
            return state

        def fillings() -> Iterator[Indices]:
            if not dry:
                yield cursor
            for i in reversed(range(len(kept))):
                if (length := min(stride, count - (not dry) - i * stride)) > 0:
                    for state in reversed_states(kept.pop(i), again, length - 1, recorder.room / 2):
                        yield again(0, state)[0]

        return fillings()
