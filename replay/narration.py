"""Puts what happened, and how the alarms compare with it, into words."""

from collections.abc import Iterable, Mapping

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from edge_daemon.detect.feeder import Branch
from edge_daemon.events import stamp
from edge_daemon.outputs.wording import candidate_name, chance, clock, span
from edge_daemon.text import listed, printable
from replay import events as ev
from replay.grid import Grid
from replay.scoring import Score, Verdict

KINDS = {"mesh": "mesh: all still supplied", "island": "island", "dead": "dead", None: ""}


def line_name(line: Branch) -> str:
    return printable(f"{line.id} ({line.from_bus}-{line.to_bus})")


def describe(event: ev.Happening, grid: Grid) -> str:
    match event:
        case ev.Outage():
            return f"Line {line_name(grid.branch(event.line))} opens" + " after a fault" * bool(event.fault_s)
        case ev.Recloser():
            return f"A recloser trips line {line_name(grid.branch(event.line))}"
        case ev.CloseTie():
            return f"Tie {line_name(grid.branch(event.line))} is closed"
        case ev.LoadStep():
            change = "comes on" if event.kw > 0 else "goes off"
            return f"{abs(event.kw):.0f} kW of load {change} at bus {event.bus}"
        case ev.MotorStart():
            return f"A {event.kw:.0f} kW motor starts at bus {event.bus}"
        case ev.Capacitor():
            return f"A {abs(event.kvar):.0f} kvar capacitor switches at bus {event.bus}"
        case ev.ArcFurnace():
            return f"An arc furnace strikes at bus {event.bus}"
        case ev.SubstationTap():
            return f"The substation taps {'up' if event.steps > 0 else 'down'}"
        case ev.RegulatorTap():
            return f"Regulator {event.line} taps {'up' if event.steps > 0 else 'down'}"
        case ev.Sag():
            return f"The supply sags by {event.depth:.0%} for {span(event.for_s)}"
        case ev.Fault():
            return f"A fault at bus {event.bus} clears in {span(event.for_s)}"
        case ev.PassingFault():
            return f"{_fault(event, event.bus, grid)} at bus {event.bus} clears itself"
        case ev.BlownFuse():
            saving = ", which a recloser fails to save" * bool(event.saving_s)
            return f"{_fault(event, event.bus, grid)} at bus {event.bus} blows a fuse{saving}"
        case ev.RecloserTrip():
            end = "locks out" if event.lockout else "recloses and holds"
            return f"{_fault(event, event.bus, grid)} at bus {event.bus} trips a recloser, which {end}"
        case ev.NextFeederFault():
            return f"{_fault(event, event.bus or grid.source, grid)} on the next feeder sags the supply"
        case ev.BrokenConductor():
            line = grid.branch(event.line)
            return f"Line {line_name(line)} breaks on {_phases(event.phases or line.phases[0])}"
        case ev.VtFailure():
            phases = _phases(grid.phases_at(event.bus, event.phases))
            return f"The voltage transformer at bus {event.bus} fails on {phases}"
        case ev.CtFailure():
            return f"A current transformer at bus {event.bus} is {event.how}"
        case ev.SolarTrip():
            return f"The solar at {f'bus {event.bus}' if event.bus else 'every bus'} trips"
        case ev.MeterDropout():
            return f"The meters at buses {', '.join(event.buses)} drop out"
        case ev.PmuDropout():
            return f"The PMU at bus {event.bus} drops out"
        case ev.PmuUnlock():
            return f"The PMU at bus {event.bus} loses GPS"
        case ev.PmuFreeze():
            return f"The PMU at bus {event.bus} freezes"


def _fault(event: ev.FeederFault | ev.NextFeederFault, bus: str, grid: Grid) -> str:
    phases = _phases(grid.faulted_phases(bus, event.phases, event.earth))
    return f"A fault from {phases} to earth" if event.earth else f"A fault between {phases}"


def _phases(phases: str) -> str:
    return f"phase{'s' * (len(phases) > 1)} {''.join(sorted(phases.upper()))}"


def comparison(result: Score, delivery_s: Mapping[str, float]) -> Group:
    """Each outage beside its alarm. `delivery_s` is, by event id, the time from its frame to its arrival."""
    closing = Text("The alarms agree with the truth, and none was false.", "bold green")
    if result.mistakes:
        closing = Text("The alarms disagree with the truth:", "bold red")
        closing.append("".join(f"\n  {printable(mistake)}" for mistake in result.mistakes), "not bold")
    return Group(*(_beside(verdict, delivery_s) for verdict in result.verdicts), closing)


def _beside(verdict: Verdict, delivery_s: Mapping[str, float]) -> Table:
    outage, word = verdict.outage, verdict.last_word
    truth = {
        "Line": ", ".join(map(line_name, outage.lines))
        + (f", by its {outage.device}" if outage.device else ""),
        "Kind": KINDS[outage.kind] + _open_on(outage.phases),
        "Lost buses": _some(outage.lost_buses),
        "Opened": _time(stamp(outage.opened_us)),
        "Restored": _time(stamp(outage.restored_us)) if outage.restored_us else "no",
    }
    alarm = ["no alarm", "", "", "", ""]
    if word:
        first, last = verdict.events[0], verdict.events[-1]
        best = word.candidates[: len(outage.lines)]
        alarm = [
            ", ".join(
                f"{candidate_name(c, area=word.resolution == 'area')}, {chance(c.score)}" for c in best
            ),
            KINDS[word.kind] + _open_on(word.phases),
            _some(word.lost_buses),
            f"raised {span(verdict.delay_s or 0)} later"
            + (f"\nreceived {span(delivery_s[first.id])} after that" if first.id in delivery_s else ""),
            f"cleared at {_time(last.time)}" if last.state == "cleared" else "still standing",
        ]
    table = Table("", "The truth", "The alarm", box=box.ROUNDED)
    for (name, real), said in zip(truth.items(), alarm, strict=True):
        table.add_row(Text(name, "dim"), Text(real), Text(printable(said, keep_lines=True)))
    return table


def _open_on(phases: str | None) -> str:
    return f", on {_phases(phases)}" if phases and phases != "ABC" else ""


def _time(text: str) -> str:
    return clock(text, 3).partition(" ")[2]


def _some(buses: Iterable[str]) -> str:
    return printable(listed(sorted(buses, key=lambda bus: (len(bus), bus)))) or "none"
