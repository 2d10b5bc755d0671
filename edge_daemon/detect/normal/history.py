"""The latest rows of a series, and how to work through many of them in little memory."""

from collections import deque
from collections.abc import Iterable
from copy import copy
from itertools import islice
from math import isqrt
from typing import cast

import numpy as np

from edge_daemon.detect.samples import Floats

DTYPE = np.dtype(np.float32)  # ample for an increment
HISTORY_INTERVALS = 1024  # a quarter of an hour at PMU rates, so that it follows the day
PIECE_VALUES = 1 << 13  # any fewer cost more in calls than in arithmetic


class History:
    """Each row is held as bytes, which a copy or a save can share, since they never change."""

    def __init__(self, row_shape: tuple[int, ...], most: int, rows: Iterable[Floats]) -> None:
        self.row_shape = row_shape
        self.rows: deque[bytes] = deque(maxlen=most)
        for row in rows:
            self.append(row)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Floats:
        return cast(Floats, np.frombuffer(self.rows[index], DTYPE).reshape(self.row_shape))

    def append(self, row: Floats) -> None:
        self.rows.append(row.astype(DTYPE).tobytes())

    def copy(self) -> "History":
        other = copy(self)
        other.rows = self.rows.copy()
        return other

    def stacked(self, which: slice = slice(None)) -> Floats:
        """Those rows as one new array."""
        start, stop, _ = which.indices(len(self.rows))
        joined = bytearray().join(islice(self.rows, start, stop))
        return cast(Floats, np.frombuffer(joined, DTYPE).reshape(-1, *self.row_shape))


def pieces(count: int, values_each: int) -> list[slice]:
    """Cuts `count` rows or columns into short runs, so that no temporary is as large as the history."""
    step = max(1, PIECE_VALUES // max(1, values_each), isqrt(count))
    return [slice(first, first + step) for first in range(0, count, step)]
