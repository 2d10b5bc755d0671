"""A line's impedance for each kilometre, from its conductors and their spacing.

The modified Carson's equations, with ω the angular frequency and Dₑ the depth of the earth's return path:

    zᵢⱼ = rᵢ δᵢⱼ + ω μ₀ / 8 + j (ω μ₀ / 2π) ln(Dₑ / Dᵢⱼ),    Dᵢᵢ = GMRᵢ,    Dₑ = 2 e^(½ - γ) √(ρ / ω μ₀)

The packaged constructions are those of the IEEE PES Distribution System Analysis Subcommittee's 13- and
123-node test feeders, in the feet and ohms per mile in which they are published.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from edge_daemon.detect.samples import Complexes

MU_0 = 4e-7 * math.pi  # henries per metre
FOOT_M = 0.3048
OHM_PER_KM = (1e-3, 1e3)  # beyond any line, on either side


@dataclass(frozen=True)
class Wire:
    phase: str  # A, B or C; N is earthed at both ends
    x_m: float
    y_m: float
    gmr_m: float  # geometric mean radius
    ohm_per_km: float
    ring_m: float = 0.0  # the radius of a screen or a concentric neutral, whose centre is its core's


@dataclass(frozen=True)
class Construction:
    wires: tuple[Wire, ...]
    hz: float
    earth_ohm_m: float = 100.0


def phase_ohm_per_km(construction: Construction) -> Complexes:
    """(phases, phases), in the order A, B, C, with the neutrals removed by Kron reduction."""
    wires = sorted(construction.wires, key=lambda wire: wire.phase)
    places = np.array([complex(wire.x_m, wire.y_m) for wire in wires])
    rings_m = np.array([wire.ring_m for wire in wires])
    # Seen from inside a ring, all of it is one radius away; from outside, it is at its centre.
    distances_m = np.maximum(np.abs(places[:, None] - places), np.maximum.outer(rings_m, rings_m))
    np.fill_diagonal(distances_m, [wire.gmr_m for wire in wires])
    omega = 2 * math.pi * construction.hz
    depth_m = 2 * math.exp(1 / 2 - np.euler_gamma) * math.sqrt(construction.earth_ohm_m / omega / MU_0)
    z = 1e3 * omega * MU_0 * (1 / 8 + 1j * np.log(depth_m / distances_m) / (2 * math.pi))
    z += np.diag([wire.ohm_per_km for wire in wires])
    n = sum(wire.phase != "N" for wire in wires)
    return np.asarray(z[:n, :n] - z[:n, n:] @ np.linalg.solve(z[n:, n:], z[n:, :n]))


def sequence_ohm(phase_ohm: Complexes) -> tuple[complex, complex]:
    """The positive and zero sequence of the line, were it transposed. One phase alone has one impedance."""
    n = len(phase_ohm)
    own = complex(np.trace(phase_ohm)) / n
    mutual = (complex(phase_ohm.sum()) - n * own) / (n * (n - 1)) if n > 1 else 0j
    return own - mutual, own + 2 * mutual


@lru_cache(maxsize=256)
def conductor_ohm_per_km(conductor: str) -> complex | None:
    """The positive sequence of a packaged construction, or of a value spelled `0.19+0.39j`; else None."""
    name = "".join(conductor.lower().split())
    if name in CONSTRUCTIONS:
        return sequence_ohm(phase_ohm_per_km(CONSTRUCTIONS[name]))[0]
    number = r"(\d{1,4}(?:[.,]\d+)?)"
    if value := re.fullmatch(rf"{number}\+(?:j{number}|{number}[ji])", name, re.ASCII):
        ohm = complex(*(float(part.replace(",", ".")) for part in value.groups() if part))
        return ohm if OHM_PER_KM[0] <= abs(ohm) <= OHM_PER_KM[1] else None
    return None


def spell_conductor(ohm_per_km: complex) -> str | None:
    """As `conductor_ohm_per_km` reads it; None for a value that no line has."""
    text = f"{ohm_per_km.real:.5f}+{ohm_per_km.imag:.5f}j"
    return text if conductor_ohm_per_km(text) else None


def concentric_neutral(core: Wire, strand: Wire, strands: int, ring_m: float) -> Wire:
    """The one wire that stands for `strands` like `strand`, laid evenly on a ring around `core`."""
    gmr_m = ring_m * (strands * strand.gmr_m / ring_m) ** (1 / strands)
    return Wire("N", core.x_m, core.y_m, gmr_m, strand.ohm_per_km / strands, ring_m)


# Geometric mean radius in feet, and ohms per mile.
CONDUCTORS = {
    "ACSR 556": (0.0313, 0.1859),
    "ACSR 336": (0.0244, 0.306),
    "ACSR 4/0": (0.00814, 0.592),
    "ACSR 1/0": (0.00446, 1.12),
    "AA 250": (0.0171, 0.41),
    "AA 1/0": (0.0111, 0.97),
    "copper 1/0": (0.01113, 0.607),
    "copper 14": (0.00208, 14.8722),
    "tape": (0.0365, 4.2786),  # 5 mils of copper, 0.88 inches across
}
# By the number of phases: their places along the crossarm, and the neutral's place below it.
_POLES_FT = {3: ((0.0, 2.5, 7.0), (4.0, -4.0)), 2: ((0.0, 7.0), (4.0, -4.0)), 1: ((0.0,), (0.5, -5.0))}


def _wire(name: str, phase: str = "N", x_ft: float = 0.0, y_ft: float = 0.0) -> Wire:
    gmr_ft, ohm_per_mile = CONDUCTORS[name]
    gmr_m, mile_km = gmr_ft * FOOT_M, 5280 * FOOT_M / 1e3
    return Wire(phase, x_ft * FOOT_M, y_ft * FOOT_M, gmr_m, ohm_per_mile / mile_km, gmr_m * (name == "tape"))


def _overhead(phases: str, wire: str, neutral: str) -> Construction:
    along_ft, neutral_ft = _POLES_FT[len(phases)]
    live = (_wire(wire, phase, x_ft) for phase, x_ft in zip(phases, along_ft, strict=True))
    return Construction((*live, _wire(neutral, "N", *neutral_ft)), 60)


def _cables(wire: str, strands: int, across_inch: float, strand_inch: float) -> Construction:
    cores = [_wire(wire, phase, 0.5 * n) for n, phase in enumerate("ABC")]
    strand, ring_m = _wire("copper 14"), (across_inch - strand_inch) / 24 * FOOT_M
    return Construction((*cores, *(concentric_neutral(c, strand, strands, ring_m) for c in cores)), 60)


CONSTRUCTIONS = {
    "ieee601": _overhead("BAC", "ACSR 556", "ACSR 4/0"),
    "ieee602": _overhead("CAB", "ACSR 4/0", "ACSR 4/0"),
    "ieee603": _overhead("CB", "ACSR 1/0", "ACSR 1/0"),
    "ieee604": _overhead("AC", "ACSR 1/0", "ACSR 1/0"),
    "ieee605": _overhead("C", "ACSR 1/0", "ACSR 1/0"),
    "ieee606": _cables("AA 250", strands=13, across_inch=1.29, strand_inch=0.0641),
    "ieee607": Construction((_wire("AA 1/0", "A"), _wire("tape"), _wire("copper 1/0", "N", 1 / 12)), 60),
    **{
        f"ieee{n}": _overhead(phases, "ACSR 336", "ACSR 4/0")
        for n, phases in enumerate(("ABC", "CAB", "BCA", "CBA", "BAC", "ACB", "AC", "AB"), 1)
    },
    **{f"ieee{n}": _overhead(phase, "ACSR 1/0", "ACSR 1/0") for n, phase in enumerate("ABC", 9)},
    "ieee12": _cables("AA 1/0", strands=6, across_inch=1.06, strand_inch=0.0641),
}
