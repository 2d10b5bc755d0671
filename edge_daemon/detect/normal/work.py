"""Work that is too long for one interval, done a little at each.

It is a generator which says, ahead of each piece, how many values that piece will handle. No clock is read,
so the same data end the work on the same interval, on any machine.
"""

from collections.abc import Generator, Iterator
from typing import TypeVar, cast

Result = TypeVar("Result")
Work = Generator[int, None, Result]

VALUES_AN_INTERVAL = (
    1 << 21
)  # some 30 ms; a large factorisation, which can't be cut, has an interval to itself


def at_once(work: Work[Result]) -> Result:
    try:
        while True:
            next(work)
    except StopIteration as end:
        return cast(Result, end.value)


def by_intervals(work: Work[None]) -> Iterator[bool]:
    """Each `next` does one interval's share, and yields True if more is left."""
    spent = 0
    for values in work:
        if spent and spent + values > VALUES_AN_INTERVAL:
            yield True
            spent = 0
        spent += values
