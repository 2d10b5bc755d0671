"""The board as one terminal screen. All text goes in as `Text`, so none of it is read as markup."""

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from edge_daemon.events import Event
from edge_daemon.outputs.wording import clock, handling, particulars
from edge_daemon.text import printable
from edge_daemon.watch.board import Board, Site
from edge_daemon.watch.keys import Acknowledger

MAX_TEXT = 800  # letters in a cell: far more than a daemon's longest text
_STATES = {"watching": "green", "learning": "yellow", "degraded": "bold yellow"}
MARK = ">"
_LOST = "bold reverse"


def draw(
    board: Board,
    console: Console,
    url: str,
    problem: str | None,
    skipped: str | None,
    desk: Acknowledger | None = None,
) -> Group:
    """Standing alarms, then sites, then recent events; the top line counts what the screen may cut off."""
    alarms = board.alarms
    outages = sum(alarm.type == "outage" for alarm in alarms)
    offline = sum(site.state == "offline" for site in board.sites.values())
    top = Text("  ").join(
        [
            _text(f" outages: {outages} ", "bold white on red" if outages else ""),
            _text(f"input faults: {len(alarms) - outages}", "yellow" if len(alarms) > outages else ""),
            _text(f" sites offline: {offline} of {len(board.sites)} ", _LOST if offline else ""),
            _text(url, "dim"),
        ]
    )
    parts: list[RenderableType] = [top]
    if problem:
        parts.append(_text(f" NO CONTACT WITH THE BROKER: {problem}. What follows is old. ", _LOST))
    if skipped:
        parts.append(_text(skipped, "yellow"))
    if desk and desk.notice:
        parts.append(_text(desk.notice, "bold"))
    marked = desk.marked if desk else None
    if marked:
        parts.append(_text(f"{MARK} a: acknowledge {marked.alarm_id} at {marked.site}   up, down: another"))

    rows = console.height  # more could not be seen
    if not board.sites:
        return Group(*parts, Text(), _text("No site has published here yet. Waiting.", "bold"))
    if alarms:
        first = alarms.index(marked) if desk and desk.chosen and marked in alarms else 0
        above = f" ({first} more above)" if first else ""
        parts += [*_heading(f"Standing alarms{above}"), _alarms(alarms[first : first + rows], board, marked)]
    else:
        parts += _heading("No standing alarms")
    sites = sorted(board.sites.items(), key=lambda item: (*_trouble(item[1]), item[0]))
    parts += [*_heading("Sites"), _sites(sites[:rows])]
    if board.recent:
        parts += _heading("Recent events (UTC)")
        for event in list(reversed(board.recent))[:rows]:
            what = f"{event.type} {event.state}"
            if event.type == "disturbance":
                what = "fault" if event.fault else event.type
            line = _text(f"{clock(event.time)[11:]}  {event.site}  {what}  {event.text}")
            line.truncate(console.width, overflow="ellipsis")
            parts.append(line)
    return Group(*parts)


def _text(words: str, style: str = "") -> Text:
    return Text(printable(words[:MAX_TEXT]), style)


def _heading(words: str) -> list[Text]:
    return [Text(), Text(words, "bold underline")]


def _trouble(site: Site) -> tuple[bool, bool]:
    return site.state != "offline", site.state == "watching"


def _grid() -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True, max_width=12)
    grid.add_column(overflow="fold", max_width=20)
    grid.add_column(overflow="fold")
    return grid


def _alarms(alarms: list[Event], board: Board, marked: Event | None) -> Table:
    grid = _grid()
    for alarm in alarms:
        urgent = not alarm.acknowledged and not alarm.shelved
        colour = "" if alarm.shelved else "red" if alarm.type == "outage" else "yellow"
        badge = _text(
            "shelved" if alarm.shelved else alarm.type.upper(), f"bold reverse {colour}" if urgent else colour
        )
        lines = [_text(alarm.text, "bold" if urgent else "")]
        if alarm is marked:
            badge = Text.assemble(f"{MARK} ", badge)
        lines += map(_text, particulars(alarm))
        dealt_with = ". ".join(handling(alarm)) or "Not acknowledged"
        lines.append(_text(f"{clock(alarm.onset)} UTC  {alarm.alarm_id}  {dealt_with}"))
        if board.sites[alarm.site].state == "offline":
            lines.append(_text("The site is offline: this is the last that it said.", _LOST))
        grid.add_row(badge, _text(alarm.site, "bold"), Text("\n").join(lines))
    return grid


def _sites(sites: list[tuple[str, Site]]) -> Table:
    grid = _grid()
    for name, site in sites:
        state = site.state if site.state in ("watching", "learning") else site.state.upper()
        grid.add_row(_text(state, _STATES.get(site.state, _LOST)), _text(name, "bold"), _text(site.detail))
    return grid
