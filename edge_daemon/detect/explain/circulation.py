"""What the measured currents add to a step of the voltages in a mesh.

A load draws its current from the substation, and an opening only sends it another way. And the current that
goes round is the one that the line carried, which tells apart lines that the voltages can't.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from edge_daemon.detect.explain.fit import TAIL
from edge_daemon.detect.samples import Complexes, Floats, Ints

if TYPE_CHECKING:
    from edge_daemon.detect.grid.circuit import Circuit
    from edge_daemon.detect.grid.loading import Loading

FLOW_ERROR = 0.2  # of a current that is worked out from voltages, or from the recorded loads
UNRECORDED = 0.3  # of the whole load: plants that the records lack, and regulators, send current round a loop


class Circulation:
    def __init__(
        self, circuit: "Circuit", change: Complexes, usual: Floats, loading: "Callable[[], Loading]"
    ) -> None:
        """`change` is each current's, NaN if it is missing; `usual` is its variance, whatever the cause."""
        self._circuit, self._seen, self._loading = circuit, ~np.isnan(change), cache(loading)
        self._change, self._usual = np.abs(change[self._seen]), float(usual[self._seen].sum()) + 1e-9

    def of_loads(self, nodes: Ints) -> Complexes:
        """(currents, *nodes.shape) for the current into each node that `Network` takes as 1."""
        return self._circuit.seen(nodes)[self._circuit.is_current][self._seen] / -self._circuit.drop

    def of_lines(self, branches: Ints) -> Complexes:
        return self._circuit.in_series(branches)[self._circuit.is_current][self._seen]

    def nats(self, foreseen: Complexes) -> Floats:
        """For causes that would change the currents by `foreseen` (currents, causes)."""
        size, change = np.abs(foreseen), self._change[:, None]
        variance = self._usual + FLOW_ERROR**2 * (np.maximum(size, change) ** 2).sum(axis=0)
        return -TAIL * np.log1p(((size - change) ** 2).sum(axis=0) / variance)  # type: ignore[no-any-return]

    def carried(self, branch: int, volts: Complexes) -> float:
        """The evidence that `volts` in series with `branch` would just stop the current that it carried."""
        network, loading = self._circuit.network, self._loading()
        moved = network.drops(network.solve(network.currents_of(branch, volts)))[branch] + volts
        was, now = (
            network.admittance[branch] @ each for each in (network.drops(loading.volts)[branch], moved)
        )
        whole = loading.share * loading.records.kva * self._circuit.drop
        variance = FLOW_ERROR**2 * (np.vdot(now, now).real + (UNRECORDED * whole) ** 2)
        return float(-TAIL / 2 * np.log1p(np.vdot(was + now, was + now).real / variance / 2))
