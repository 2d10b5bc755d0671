"""MATPOWER cases. A library splits their tables into cells; the comments and the arithmetic are ours."""

from pathlib import Path

import edge_daemon.importers.from_matpower  # noqa: F401 (imported lazily, and too late to be instrumented)
from edge_daemon.importers import import_model
from edge_daemon.inputs.feeder_file import feeder_text
from fuzz.harness import Target, saved

_TABLES = """\
function mpc = tiny
mpc.baseMVA = 10;  % MVA
mpc.bus = [
1 3 0 0 0 0 1 1 0 12.66;
2 1 100 60 0 0.3 1 1 0 12.66; 3, 1, 90, 40, 0, 0, 1, 1, 0, ...
0.4;
];
mpc.gen = [2 1 0 0 0 1 100 1];
mpc.branch = [
1 2 0.09 1/25 0 0 0 0 0 0 1;
2 3 0.49 0.25 0 0 0 0 1.02 30 1;
1 2 0 0 0 0 0 0 0 0 0;
];
"""
_STATEMENTS = (
    "Vbase = mpc.bus(1, BASE_KV) * 1e3;\nSbase = mpc.baseMVA * 1e6;\n"
    "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);\n",
    "pf = 0.85;\nmpc.bus(:, QD) = mpc.bus(:, PD) .* sin(acos(pf));\nmpc.branch(2, 4) = -sqrt(2) + 3 - 1;\n",
    "%{\nmpc.bus = [];\n%}\nmpc.dcline = [1 2];\nif x\nmpc.gen(1, PG) = 2;\nend\nmpc = scale_load(2, mpc);\n",
)


def matpower(data: bytes, scratch: Path) -> None:
    text = feeder_text(import_model(saved(data, scratch, "case.m")).feeder())
    assert not {"inf", "-inf", "nan"} & set(text.replace("\n", ",").split(","))


TARGETS = {"matpower": Target(matpower, lambda: [(_TABLES + it).encode() for it in _STATEMENTS])}
