"""Limits in CPU time, which mean the same on a busy machine. libFuzzer's own are by the wall clock."""

import contextlib
import signal
from collections.abc import Iterator


class Hang(BaseException):
    """Not an Exception, so that no parser's handler takes it for bad input."""


def _hang(*_: object) -> None:
    raise Hang("one input used up its CPU time")


@contextlib.contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    signal.signal(signal.SIGPROF, _hang)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
