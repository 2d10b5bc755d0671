"""What head ends' words mean: statuses, events, units, and the numbers that stand for no read."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

from protocols.tables import fold

Status = Literal["good", "bad", "power_off", "power_on"]

MAX_VOLTS = 1e6  # beyond any distribution feeder
MAX_CHARS = 200  # of a heading or a cell, that are looked at
# A row of nines, or a register's full scale, with the decimal mark anywhere.
_SENTINEL = re.compile(r"9{4,}|999|3276[78]|6553[45]|214748364[78]|429496729[45]")
_SUPPLY = "(power|pwr|supply|mains|voltage|service)"
# The first that is found in a cell's words decides. The numbers are IEC 61968-9's event types.
_STATUSES: tuple[tuple[Status, str], ...] = (
    ("good", r"^(no|not|non) ?(outage|errors?|faults?|alarms?|estimated|missing|flags?)$"),
    (
        "power_on",
        rf"(?<!not )restor(?!.*(fail|pend))|{_SUPPLY} ?(on|up|back|returned|return)\b"
        r"|first ?breath|(outage|fail\w*|down) (end|clear|over)"
        r"|end of (outage|power)|^(on|up|3 26 0 216)$",
    ),
    (
        "power_off",
        rf"outage|gasp|blackout|de ?energi|unpowered|(no|loss of) {_SUPPLY}$|^(off|out|3 26 0 85)$"
        rf"|{_SUPPLY} ?(off\b|out\b(?! of)|down|fail|los[st]|cut|interrupt)",
    ),
    (
        "bad",
        r"miss|estim|invalid|bad|err|fail|substit|suspect|interpol|question|fill|stale|time ?out|offline"
        r"|unknown|disconn|reject|overflow|edited|^(no|not) |^(nodata|noread|est|[efmns])$",
    ),
    (
        "good",
        r"^(ok|okay|good|valid|validated|actual|act|normal|measured|raw|real|verified|pass|passed|success"
        r"|active|connected|online|energi[sz]ed|none|null|n a|[agv]|)( read| reading| data| value)?$",
    ),
)
_TRUTHS = {
    "true": True,
    "yes": True,
    "y": True,
    "1": True,
    "false": False,
    "no": False,
    "n": False,
    "0": False,
}
_VOLTAGE = re.compile(
    r"\b(volts?|voltages?|\w*spannung|tension|tensione|[km]?v|v ?(rms|ac|avg)|[vu](l?[123]|[abc])n?)\b"
)
_NOT_MAGNITUDE = re.compile(
    r"\b(ang|angle|thd|harmonics?|unbalance|imbalance|nominal|rated|class|level|count|sags?|swells?|ratio"
    r"|units?|uom|amperes?|quality|status|flags?|ab|bc|ca|l[123] l[123]|[vu] ?(12|23|31))\b"
)
_EXTREME = re.compile(r"\b(min|max|minimum|maximum|peak|high|low)\b")
_OBIS = re.compile(r"(1 [01] )?([1357]2) (7|24|25) 0( 255)?")
_OBIS_PHASES = {"12": "", "32": "A", "52": "B", "72": "C"}
_PHASE = re.compile(
    r"\b(?:(?:phase|ph) ?l?|[vu]l?|l|volts? |voltage ?)([123abc])n?\b|\b([abc])(?: phase| ?n)\b"
)
_OTHER_QUANTITY = re.compile(
    r"\b([km] ?)?(w ?h?|v ?arh?|vah|kvah?|amps?|amperes?|hz|pf)\b"
    r"|current|energy|power|freq|temp|usage|consum|demand|angle"
)


@lru_cache(maxsize=256)
def words(text: str) -> str:
    """`b_AvgVoltage (V)` is `b avg voltage v`."""
    plain = unicodedata.normalize("NFKC", text[:MAX_CHARS])
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))


@lru_cache(maxsize=256)
def status_of(cell: str, heading: str = "") -> Status | None:
    """None if it is not understood. Under a heading such as `estimated` or `valid`, yes means the heading."""
    truth = _TRUTHS.get(fold(cell[:MAX_CHARS]))
    named = re.sub(r"^is | (flag|status|code)$", "", words(heading))
    if truth is not None and named and (meant := status_of(named)):
        opposites: dict[Status, Status] = {"good": "bad", "power_on": "power_off"}
        return meant if truth else opposites.get(meant, "good")
    return next((status for status, pattern in _STATUSES if re.search(pattern, words(cell))), None)


@lru_cache(maxsize=256)
def voltage_in(text: str) -> tuple[str, float] | None:
    """The phase, which may be empty, and the unit's factor; None unless `text` names a voltage to neutral."""
    said = words(text)
    if obis := _OBIS.fullmatch(said):
        return _OBIS_PHASES[obis[2]], 1.0
    if said in ("u", "pu", "p u"):
        return "", 1.0
    if not _VOLTAGE.search(said) or _NOT_MAGNITUDE.search(said):
        return None
    match = _PHASE.search(said)
    phase = (match[1] or match[2]).translate(str.maketrans("123abc", "ABCABC")) if match else ""
    return phase, 1e3 if re.search(r"\b(kv|kilo ?volts?)\b", said) else 1e-3 if "mV" in text else 1.0


def is_extreme(text: str) -> bool:
    """An interval's least or greatest voltage is not its voltage."""
    return bool(_EXTREME.search(words(text)))


def is_other_quantity(text: str) -> bool:
    return bool(_OTHER_QUANTITY.search(words(text)))


def is_reading(volts: float) -> bool:
    """False for what stands in the place of a read that failed."""
    return 0 <= volts <= MAX_VOLTS and not _SENTINEL.fullmatch(
        f"{volts:.10g}".replace(".", "") * (volts > 900)
    )


def is_hole(volts: float, said: set[Status | None]) -> bool:
    """Given what the statuses beside it `said`. A zero beside one that is not understood may be a filler."""
    return bool(said & {"bad", "power_off"}) or not is_reading(volts) or (None in said and not volts)
