"""How the feeder answers to a load or a line, as the channels of one lens would show it.

The answer comes from the feeder file (`mapped`) or from the baseline (`learned`). Nothing else differs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from edge_daemon.detect.explain.changes import Cause
from edge_daemon.detect.explain.fit import Fits, Fitter
from edge_daemon.detect.findings import Candidate, Resolution
from edge_daemon.detect.normal.lens import Lens
from edge_daemon.detect.samples import Bools, Complexes, Floats, Ints

FULL_DROP = 0.06  # across a loaded feeder; it gives the size of the feeder's whole load


class Response(ABC):
    lens: Lens
    resolution: Resolution = "line"
    doubt = 1.0  # by which the evidence for one line against another is divided
    slack = 1.0  # of its impedance: by how much a line may well be longer than thought
    second_nats = np.inf  # the most that a second line may add, where it could be making up for errors

    sites: list[str]  # the buses at which a load may be
    loads: Floats  # (sites, 2 × phases, len(lens)) for the feeder's whole load fed in there
    lines: Floats  # (lines, 2 × phases, len(lens)) for 1 per unit in series with each
    jumps: Complexes | None = None  # (lines, phases) the change across each, if both ends are measured
    ends: Ints  # (lines, 2) sites
    drops: Floats  # (lines) with the whole load through each; a usual line's, if that is more
    shares: dict[str, Floats]  # (lines) the chance that it is this one, if one in that role switches

    @abstractmethod
    def errors(self, change: Floats, rough: Fitter | None) -> Floats:
        """The covariance of what is wrong with this response; roughly, until there is a `rough` fit."""

    @abstractmethod
    def beyond(self, lines: Ints, sites: Ints) -> Bools:
        """Whether each of `sites` is on the far side of its partner in `lines`."""

    @abstractmethod
    def candidate(self, line: int, score: float) -> Candidate: ...

    @abstractmethod
    def cut_off(self, line: int) -> tuple[str, ...]:
        """The buses beyond a radial line."""

    def nats(self, role: str, lines: Ints) -> Floats | float:
        """What else is known of each of `lines` switching in this role."""
        return 0.0

    def upstream_errors(self, change: Floats) -> Floats | float:
        """The covariance of what the supply's own move adds, whatever the cause."""
        return 0.0

    def also(self, kinds: tuple[str, ...], fits: Fits) -> Floats | float:
        """What else is known of these `fits`, whose parts are of these kinds."""
        return 0.0

    @abstractmethod
    def ranked(self, nats: Floats, cause: Cause, fits: Fits) -> Floats:
        """`nats` as they are to count between the members of one cause."""

    def load_beyond(self, lines: Ints, fitted: Floats, needed: Floats) -> Floats:
        """The size of a load beyond each of `lines`; one of the `needed` size would make all its jump."""
        return fitted

    def could_carry(self, lines: Ints, sizes: Floats) -> Floats | float:
        """How likely each radial line is to carry so much of the feeder's load, against a usual amount."""
        return 1.0

    def shapes_of(self, branches: Sequence[int]) -> Floats:
        """The directions (k, len(lens)) of these branches in the feeder file."""
        return np.empty((0, len(self.lens)))

    def branches(self, lines: Ints) -> tuple[int, ...]:
        """Their numbers in the feeder file."""
        return ()

    def can_both_open(self, first: int, second: int) -> bool:
        """With every bus still supplied."""
        return True
