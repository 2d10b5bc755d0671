"""How meters report, and how much of it is kept."""

from typing import NamedTuple

from edge_daemon.detect.samples import US_PER_S


class Habits(NamedTuple):
    window_us: int = 120 * US_PER_S  # a gasp that is heard at all is heard within this
    pulls_a_year: float = 4.0  # that one meter gasps alone, until the feeder's own meters show more
    memory_windows: int = 30  # over which they show it
    misplaced: float = 0.03  # of meters, those recorded at a wrong bus
    rarely: float = 0.01  # that as many gasp here and there with no line open; or that part of an outage ends
    wild: float = 0.2  # no supply moves by this share from one read to the next
    tail: float = 6.0  # degrees of freedom of a load's changes; and a load's usual size, in those changes
    mean_s: float = 1.0  # a read is a mean over about this long
    latest_s: float = 12 * 3600.0  # by which one meter's reads lag the others'
    same_period: float = 1.6  # the ratio of two periods that are taken for one
    reads_to_tell_period: int = 4


class Kept(NamedTuple):
    periods: int = 4  # each has a detector
    rows: int = 2048  # of each period's reads
    row_bytes: int = 16_000_000
    learning_rows: int = 24  # at least
    history_rows: int = 256  # that show how one meter's load moves the others
    rows_before: int = 3  # an onset, and after it: more would add more load change than they take out noise
    rows_after: int = 4
    seconds: int = 900  # of the PMUs' frames, one each
    minutes: int = 1440
    frame_bytes: int = 6_000_000  # of each of those two
    outages: int = 64  # that meters raise; and of those that have ended, whose late gasps are awaited
    spans: int = 256  # the times of past outages


HABITS, KEPT = Habits(), Kept()
