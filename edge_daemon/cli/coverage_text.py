"""What `linewatch coverage` prints for a person: a page or two, however large the feeder."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import accumulate

from edge_daemon.cli.coverage_json import Answer, name_of, totals
from edge_daemon.detect.coverage import ASSUMED, look_alikes
from edge_daemon.detect.survey.placement import Step
from edge_daemon.detect.survey.prospects import DeviceProspect, Prospects
from edge_daemon.text import listed, printable

WIDTH = 100
LIST_CHARACTERS = 170  # two lines; --json has every name
MOST_GROUPS, MOST_GROUPS_BESIDE_DEVICES, MOST_CONFUSED = 15, 3, 5
SIGHTS = {
    "at_once": "seen at once",
    "by_meter": "seen at a meter's next reads",
    "doubtful": "doubtful: may be seen late, or missed",
    "unseen": "not seen",
}
_ASSUMES = (
    "For lines in loops this assumes the same load at every bus, enough for a {drop:.0%} drop, and μPMUs on "
    "every phase. One that carries little current may be missed wherever the PMUs are."
)
NO_CURRENTS = (
    "No currents are counted, so a blown fuse is seen only if an instrument is beyond it. To count the "
    "substation's, add --currents {reference}."
)


def as_text(answer: Answer, *, by_device: bool) -> str:
    """`by_device` says that fuses and reclosers are worth a part of their own."""
    now = answer.now
    looped = sum(line.by_voltage.looped for line in now.lines)
    head = (
        f"Lines: {len(now.lines)}, of them in loops: {looped}. PMUs: {len(answer.pmus)}, with currents: "
        f"{len({current.bus for current in answer.currents})}. Meters: {len(answer.meters)}. "
        f"The substation is bus {answer.reference}."
    )
    parts = [[head], left_out(answer)]
    if by_device:
        parts += [list(_devices(now)), list(_breaks(answer))]
    parts += _lines(answer, MOST_GROUPS_BESIDE_DEVICES if by_device else MOST_GROUPS)
    if answer.steps:
        parts.append(list(_steps(answer) if by_device else _more_pmus(answer)))
    if not answer.currents:
        parts.append([NO_CURRENTS.format(reference=answer.reference)])
    if by_device and answer.lacks:
        parts.append(["What the feeder file lacks:", *(f"  - {lack}" for lack in answer.lacks)])
    if looped:
        parts.append([_ASSUMES.format(drop=ASSUMED.loaded_drop)])
    return "\n\n".join("\n".join(map(wrapped, part)) for part in parts if part)


def left_out(answer: Answer) -> list[str]:
    if not (names := answer.left_out):
        return []
    return [
        f"Not counted: {len(names):,} of the file's {len(answer.closed):,} closed lines, which bus "
        f"{answer.reference} does not feed: {some(names, WIDTH // 2)}. If they are another feeder's, run "
        "this again with --reference at its substation; if not, correct the `state` or `phases` on the way."
    ]


def wrapped(line: str) -> str:
    indent = " " * (len(line) - len(line.lstrip(" -")))
    return textwrap.fill(printable(line), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def some(names: Sequence[str], characters: int = LIST_CHARACTERS) -> str:
    fitting = sum(total <= characters for total in accumulate(len(name) + 2 for name in names))
    return listed(names, max(1, fitting))


def _devices(now: Prospects) -> Iterator[str]:
    load = "" if now.load_share is None else f" and {now.load_share:.0%} of the load"
    yield f"After a fault, the outage is seen at once for {now.length_share:.0%} of the line length{load}."
    yield f"  {'':10}{'all':>8}{'seen':>8}{'doubtful':>10}{'named':>8}"
    for kind in ("recloser", "fuse"):
        if own := [device for device in now.devices if device.kind == kind]:
            seen, doubtful = (sum(d.sight == sight for d in own) for sight in ("at_once", "doubtful"))
            yield f"  {kind + 's':10}{len(own):8}{seen:8}{doubtful:10}{sum(d.named for d in own):8}"
    if breakers := [name_of(d.line) for d in now.devices if d.kind == "recloser" and d.line.device is None]:
        yield f"  The reclosers include a breaker assumed at the substation, on: {some(breakers)}"
    largest = sorted(now.devices, key=lambda device: -(device.kw or 0))
    if confused := [device for device in largest if device.rivals]:
        yield "  Confused with others, so an alarm may name one of those first:"
        for device in confused[:MOST_CONFUSED]:
            yield f"  - {_sized(device)}: {some([name_of(rival) for rival in device.rivals], WIDTH // 2)}"
        if len(confused) > MOST_CONFUSED:
            yield f"    and {len(confused) - MOST_CONFUSED} more"
    for title, sight, small in (
        ("Too little load to be sure of", "doubtful", True),
        ("Too little load to see", "unseen", True),
        ("Doubtful", "doubtful", False),
        ("Not seen, with no current measured above and no PMU beyond", "unseen", False),
        ("Seen at a meter's next reads", "by_meter", True),
        ("Seen at a meter's next reads, with no current measured above", "by_meter", False),
    ):
        if names := [_sized(d) for d in largest if (d.sight, d.needs_kw is not None) == (sight, small)]:
            yield f"  {title}: {some(names)}"


def _sized(device: DeviceProspect) -> str:
    return name_of(device.line) + ("" if device.kw is None else f" ({device.kw:,.0f} kW)")


def _breaks(answer: Answer) -> Iterator[str]:
    now = answer.now
    yield f"A conductor that breaks with no fault is seen on {now.broken_share:.0%} of the line length."
    if (usual := now.patrol_m(0.5)) and (longest := now.patrol_m(1.0)):
        yield f"  The stretch to patrol is usually {usual:,.0f} m, and at most {longest:,.0f} m."
    if now.broken_share < 1:
        large = (
            f", or must drop {answer.least_break_kw:,.0f} kW on its phase" if answer.least_break_kw else ""
        )
        yield f"  It needs a PMU beyond it{large}."


def _lines(answer: Answer, most_groups: int) -> Iterator[list[str]]:
    lines, counts = answer.now.lines, totals(answer.now)
    rows = []
    for sight in _shown(answer):
        after = sum(line.needs_fault for line in lines if line.sight == sight)
        rows.append(
            f"{counts[sight]:6}  {SIGHTS[sight]}" + f", {after} of them only after a fault" * bool(after)
        )
    alone = " by voltages alone" if answer.currents else ""
    yield [
        "Of the lines:",
        *rows,
        f"{counts['named']:6}  of those seen can be told from every other line{alone}",
    ]
    radial = "by the currents or by any" if answer.currents else "having no"
    for title, sight, looped in (
        (f"Not seen, {radial} PMU or meter beyond them:", "unseen", False),
        ("Not seen, since in their loop the step is faint or looks like a load's:", "unseen", True),
        ("Doubtful, since the step alone may be too faint, or could be a load's:", "doubtful", True),
        ("Doubtful, with too few meters beyond them, or too little load:", "doubtful", False),
    ):
        chosen = (
            line.by_voltage for line in lines if (line.sight, line.by_voltage.looped) == (sight, looped)
        )
        if names := [outlook.line.id for outlook in chosen]:
            yield [title, f"  {some(names)}"]
    if groups := look_alikes([line.by_voltage for line in lines]):
        then = "by voltages alone:" if answer.currents else "so an alarm lists them together:"
        more = len(groups) - most_groups
        yield [
            f"Can't be told apart{' ' if answer.currents else ', '}{then}",
            *(f"  - {some(group)}" for group in groups[:most_groups]),
            *[f"  and {more} smaller groups"] * (more > 0),
        ]


def _shown(answer: Answer) -> list[str]:
    return [sight for sight in SIGHTS if sight != "by_meter" or answer.meters]


def _more_pmus(answer: Answer) -> Iterator[str]:
    keys = [*_shown(answer), "named"]
    yield "Where more PMUs would help most, each added to those above it:"
    yield "  " + "".join(f"{key.replace('_', ' '):>10}" for key in keys)
    for label, then in (("now", answer.now), *((f"with bus {s.bus}", then) for s, then in answer.steps)):
        yield "  " + "".join(f"{totals(then)[key]:10}" for key in keys) + f"   {label}"


def _steps(answer: Answer) -> Iterator[str]:
    yield "What would help most, each added to those above it:"
    yield f"  {'after a fault':>14}{'devices':>14}{'broken wires':>16}"
    yield f"  {'length':>8}{'load':>6}{'seen':>7}{'named':>7}{'seen':>7}{'patrol':>9}"
    for label, then in (("now", answer.now), *((_advice(step), then) for step, then in answer.steps)):
        load = "-" if then.load_share is None else f"{then.load_share:.0%}"
        patrol = f"{metres:,.0f} m" if (metres := then.patrol_m(0.5)) else "-"
        seen, named = sum(d.sight == "at_once" for d in then.devices), sum(d.named for d in then.devices)
        faults = f"{then.length_share:8.0%}{load:>6}{seen:7}{named:7}"
        yield f"  {faults}{then.broken_share:7.0%}{patrol:>9}  {label}"


def _advice(step: Step) -> str:
    currents = f"currents toward {listed(step.toward)}" if step.toward else "voltages only"
    return f"at {step.bus}, add {currents}" if step.installed else f"PMU at {step.bus}, {currents}"
