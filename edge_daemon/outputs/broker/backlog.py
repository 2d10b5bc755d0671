"""Messages that wait for another thread."""

import threading
from collections import deque

from edge_daemon.outputs.broker.wire import Message

_UPKEEP_BYTES = 200  # what Python adds to each, so that empty messages fill it too


class Backlog:
    """A queue with a bound in bytes."""

    def __init__(self, max_bytes: int) -> None:
        self._free_bytes = max_bytes
        self._messages: deque[Message] = deque()
        self._changed = threading.Condition()

    def put(self, message: Message) -> bool:
        """False if there is no room for it."""
        with self._changed:
            if _size_bytes(message) > self._free_bytes:
                return False
            self._free_bytes -= _size_bytes(message)
            self._messages.append(message)
            self._changed.notify()
            return True

    def get(self, timeout_s: float | None = 0) -> Message | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._messages, timeout_s):
                return None
            self._free_bytes += _size_bytes(self._messages[0])
            return self._messages.popleft()


def _size_bytes(message: Message) -> int:
    return len(message.topic) + len(message.payload) + _UPKEEP_BYTES
