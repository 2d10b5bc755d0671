"""The state folder: one daemon's alone, and written so that a power cut leaves whole files."""

import fcntl
import itertools
import logging
import os
from collections import deque
from pathlib import Path

from protocols.errors import InputError

LOW_SPACE_BYTES = 1_000_000  # below this, the next baseline or record won't fit
MAX_NOTICES = 10

log = logging.getLogger(__name__)


class StateFolder:
    def __init__(self, path: Path) -> None:
        """InputError if another daemon has it. A folder that can't be made yet is no reason not to watch."""
        self.path = path
        self.notices: deque[str] = deque(maxlen=MAX_NOTICES)  # for status and the log
        self._lock: int | None = None
        try:
            self.claim()
        except BlockingIOError as error:
            raise InputError(
                f"state_dir = {str(path)!r}: another linewatch is using it; stop that one, or give each "
                "daemon a folder of its own"
            ) from error
        except OSError as error:
            log.error("%s can't be used (%s); alarms will be held in memory only", path, error.strerror)

    def claim(self) -> None:
        """Makes and locks the folder, unless that is done. Raises OSError.

        The lock is on the folder itself: it needs no writing, and it ends with the process.
        """
        self.path.mkdir(mode=0o750, parents=True, exist_ok=True)
        if self._lock is not None and os.path.samestat(os.fstat(self._lock), self.path.stat()):
            return
        self.close()
        lock = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(lock)
            raise
        self._lock = lock

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def require_claim(self) -> None:
        """For other threads than the one that claims. Raises OSError."""
        if self._lock is None:
            raise OSError(f"{self.path} could not be made or locked")

    def free_name(self, name: str) -> Path:
        """Where the file `name` can be set aside without replacing an earlier one."""
        names = (self.path / f"{name}.set-aside-{number}" for number in itertools.count(1))
        return next(path for path in names if not path.exists())

    def set_aside(self, name: str, why: str) -> Path:
        """Raises OSError."""
        target = self.free_name(name)
        (self.path / name).rename(target)
        self.notices.append(f"{name} was set aside as {target.name}: {why}")
        return target

    def problem(self) -> str | None:
        try:
            disk = os.statvfs(self.path)
        except OSError as error:
            return f"the state folder can't be used ({error.strerror})"
        if disk.f_flag & os.ST_RDONLY:
            return "the state folder's disk is read-only"
        return "the state folder's disk is full" if disk.f_bavail * disk.f_frsize < LOW_SPACE_BYTES else None


def write_atomically(path: Path, *content: bytes) -> None:
    """After a power cut, `path` holds all of the old content or all of the new."""
    draft = path.with_name(f"{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.writelines(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    flush_to_disk(path.parent)


def flush_to_disk(path: Path) -> None:
    """A file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
