"""Work that is too long for one beat, done a little at each.

It is a generator which says, ahead of each piece, how many values that piece will handle. No clock is read,
so the same data end the work on the same beat, on any machine.
"""

from collections.abc import Generator, Iterator
from typing import TypeVar, cast

Result = TypeVar("Result")
Work = Generator[int, None, Result]

VALUES_A_BEAT = 1 << 21  # some 30 ms; a large factorisation, which can't be cut, has a beat to itself


def at_once(work: Work[Result]) -> Result:
    try:
        while True:
            next(work)
    except StopIteration as end:
        return cast(Result, end.value)


def by_beats(work: Work[None]) -> Iterator[bool]:
    """Each `next` does one beat's share, and yields True if more is left."""
    spent = 0
    for values in work:
        if spent and spent + values > VALUES_A_BEAT:
            yield True
            spent = 0
        spent += values
