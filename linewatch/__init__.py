"""linewatch from Python: samples or recordings in, events out. The names in `__all__` are public."""

from linewatch._monitor import Monitor
from linewatch._recordings import analyze
from protocols.errors import InputError

__all__ = ["InputError", "Monitor", "analyze"]
