"""The most memory that a process has had resident."""

from pathlib import Path


def peak_mb(pid: int) -> float:
    """Not getrusage, whose peak is inherited from the parent."""
    with Path(f"/proc/{pid}/status").open() as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
