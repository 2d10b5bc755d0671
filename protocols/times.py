"""Dates and times as people and programs spell them, to microseconds since 1970 UTC."""

import logging
import re
from collections.abc import Callable, Hashable, Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from functools import partial

from protocols.file_options import DateOrder, FileOptions, find_zone, fixed_zone, settle
from protocols.numbers import readings

log = logging.getLogger(__name__)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MAX_CHARS = 80
_YEARS = range(1970, 2107)  # all that a PMU's 32-bit count of seconds can say

# A bare number's size tells its unit, because these spans do not overlap.
_EPOCH_SECONDS = (700_000_000, 4_200_000_000)  # 1992 to 2103; also in ms, µs and ns
_TICKS = (621_355_968 * 10**9, 663 * 10**15)  # .NET's, as openPDC writes them: 100 ns since the year 1
SERIAL_DAYS = (33_000, 74_000)  # a spreadsheet's days since 1899-12-30: 1990 to 2102
_SERIAL_ZERO = datetime(1899, 12, 30)
_SPREADSHEET_DIGITS = 6  # what is left of a long number that a spreadsheet saved as 1.50622E+18
_MAX_SERIES = 100_000  # whose place in a repeated hour is remembered

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_FLAGS = re.ASCII | re.IGNORECASE
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-]\d\d:[0-5]\d)?", re.ASCII)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z|[+-]\d{4})?)?", _FLAGS
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})(\.? |[-/.])(\d{1,2}|[a-z]{3,9})(?:[.,]? |[-/.])(\d{4}|\d{1,2})(?!\d)",
    _FLAGS,
)
_CLOCK = re.compile(
    r"(?:(?:T|,? |_|:)(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\.?)?)? ?(.*)", _FLAGS
)


def to_us(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


class TimeReader:
    """Reads one column of times. `read` raises ValueError with the cause and the fix.

    `look_ahead` gives the column again from its top: a later 13/02/2026 settles an earlier 01/02/2026.
    A `recording` is a PMU's: its times may be seconds from its start, and are UTC unless stated otherwise.
    """

    def __init__(
        self,
        options: FileOptions,
        look_ahead: Callable[[], Iterable[str]] = tuple,
        *,
        recording: str | None = None,
    ) -> None:
        self._options = options
        self._look_ahead = look_ahead
        self._recording = recording
        self._settle = partial(settle, has_key=not recording)  # no key speaks of recordings
        self._zone = find_zone(options.timezone) if options.timezone else None
        self._order = options.date_order
        self._from_start: bool | None = None  # the first time decides
        self._last: tuple[str | None, int] = None, 0
        self._in_repeated_hour: dict[Hashable, datetime] = {}

    def read(self, text: str, series: Hashable = None) -> int:
        """`series` names whose time this is, where a file holds several sequences of times."""
        if text != self._last[0] or self._in_repeated_hour:  # many rows in a row often share a time
            self._last = text, self._read(" ".join(text.split()), series)
        return self._last[1]

    def _read(self, text: str, series: Hashable) -> int:
        if not text:
            raise ValueError("the time is missing; fill it in or remove the row")
        try:
            moment = self._parse(text) if len(text) <= _MAX_CHARS else None
        except OverflowError:
            moment = None
        if moment is None:
            raise ValueError(f"{text[:_MAX_CHARS]!r} is not a time; write it like 2026-05-28T20:30:00Z")
        self._from_start = bool(self._from_start)
        if isinstance(moment, int):
            return moment
        local, zone_name = moment
        if local.year not in _YEARS:
            raise ValueError(f"{text!r} is not between {_YEARS[0]} and {_YEARS[-1]}; correct the year")
        return to_us(local if local.tzinfo else self._place(local, zone_name, text, series))

    def _parse(self, text: str) -> int | tuple[datetime, str] | None:
        """An instant, or a clock's reading and the name of its zone."""
        if _ISO.fullmatch(text):
            try:
                return datetime.fromisoformat(text), ""
            except ValueError:
                pass  # 24:00, a leap second, or a mistake that is named below
        compact = _COMPACT.fullmatch(text)
        if compact and not (text.isdigit() and len(text) not in (8, 12, 14)):
            year, month, day, hour, minute, second, zone = compact.groups()
            text = f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{zone or ''}"
        elif numbers := readings(text):
            return self._from_number(numbers.get(self._options.decimal or "point") or numbers.popitem()[1])
        date = _DATE.match(text)
        clock = date and _CLOCK.fullmatch(text, date.end())
        day_parts = date and self._year_month_day(date)
        if not clock or not day_parts:
            return None
        hour, minute, second = (int(clock[n] or 0) for n in (1, 2, 3))
        if clock[5]:
            if hour > 12:
                return None
            hour = hour % 12 + 12 * (clock[5].lower() == "p")
        # 24:00 ends a day in interval data, and :60 is a leap second.
        if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
            return None
        zone = fixed_zone(clock[6])
        if clock[6] and not zone and not (clock[6].isalpha() and clock[1]):
            return None
        try:
            midnight = datetime(*day_parts, tzinfo=zone)
        except ValueError as error:
            order = f" in the order {self._order}" if self._order else ""
            raise ValueError(f"{text!r} is not a date{order} ({error}); correct it") from error
        seconds = second + float(f"0.{clock[4] or 0}")
        return midnight + timedelta(hours=hour, minutes=minute, seconds=seconds), clock[6]

    def _from_number(self, plain: str) -> int | tuple[datetime, str] | None:
        number = Decimal(plain)
        if self._from_start is None and self._recording:
            self._from_start = 0 <= number < SERIAL_DAYS[0]
        if self._from_start:
            return round(number * 10**6) if 0 <= number < _EPOCH_SECONDS[0] else None
        if SERIAL_DAYS[0] <= number < SERIAL_DAYS[1]:
            # Days are saved with few decimals: take the whole second if the digits given allow it.
            seconds = number * 86400
            doubt = min(Decimal(86400).scaleb(int(number.as_tuple().exponent)), Decimal("0.5"))
            seconds = round(seconds, 0 if abs(seconds - round(seconds)) <= doubt else 6)
            return _SERIAL_ZERO + round(seconds * 10**6) * _MICROSECOND, ""
        if "e" in plain.lower() and len(number.as_tuple().digits) <= _SPREADSHEET_DIGITS:
            raise ValueError(
                f"a spreadsheet has rounded the time to {plain}; use the file as it was exported"
            )
        if _TICKS[0] <= number < _TICKS[1]:
            return round((number - _TICKS[0]) / 10)
        for per_second in (1, 10**3, 10**6, 10**9):
            if _EPOCH_SECONDS[0] * per_second <= number < _EPOCH_SECONDS[1] * per_second:
                return round(number * 10**6 / per_second)
        return None

    def _year_month_day(self, date: re.Match[str]) -> tuple[int, int, int] | None:
        first, separator, second, third = date.groups()
        order: DateOrder
        if first.isalpha():
            order = "mdy"
        elif len(first) == 4:
            order = "ymd"
        elif second.isalpha():
            order = "ymd" if self._order == "ymd" and len(third) < 4 else "dmy"
        elif len(third) < 4 and not self._options.date_order:
            raise ValueError(
                f"{date[0]!r} is ambiguous: any part could be the year; "
                + self._settle("date_order", "dmy, mdy", "ymd")
            )
        elif self._order is None and separator.startswith("."):
            order = "dmy"  # no country writes the month first with dots
        else:
            order = self._order or self._find_order(date)
        parts = dict(zip(order, (first, second, third), strict=True))
        month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.get(parts["m"].lower())
        if month is None or not (parts["y"] + parts["d"]).isdigit() or len(parts["y"]) not in (2, 4):
            return None
        return int(parts["y"]) + 2000 * (len(parts["y"]) == 2), month, int(parts["d"])

    def _find_order(self, date: re.Match[str]) -> DateOrder:
        if int(date[1]) == int(date[3]):
            return "dmy"  # either will do, and this date tells nothing of the others
        self._order = _order_shown(date[0]) or next(filter(None, map(_order_shown, self._look_ahead())), None)
        if self._order is None:
            raise ValueError(
                f"{date[0]!r} is ambiguous: the day or the month could come first, and no other date tells; "
                + self._settle("date_order", "dmy", "mdy")
            )
        return self._order

    def _place(self, local: datetime, zone_name: str, text: str, series: Hashable) -> datetime:
        """The instant at which the file's clock read `local`."""
        zone = self._zone or self._default_zone(zone_name, text)
        first, second = local.replace(tzinfo=zone), local.replace(tzinfo=zone, fold=1)
        if zone_name:
            for moment in (first, second):
                if moment.tzname() == zone_name.upper():
                    return moment
            raise ValueError(
                f"{text!r} is not a time of {zone}, which was on {first.tzname()} then; "
                + self._settle("timezone", "NAME")
            )
        if first.utcoffset() == second.utcoffset():
            return first
        if to_us(first) > to_us(second):
            raise ValueError(
                f"{text!r} never happened in {zone}: daylight saving skipped that hour; if the file keeps "
                f"standard time all year, {self._settle('timezone', 'with an offset such as -05:00')}"
            )
        match self._options.repeated_hour:
            case "first":
                return first
            case "second":
                return second
            case "both":
                return second if self._stepped_back(local, series) else first
        raise ValueError(
            f"{text!r} is ambiguous: daylight saving repeats that hour in {zone}; "
            + self._settle("repeated_hour", "first, second", "both")
        )

    def _default_zone(self, zone_name: str, text: str) -> tzinfo:
        fix = self._settle("timezone", "UTC", "a name such as America/Chicago")
        if zone_name:
            raise ValueError(f"{text!r} is ambiguous: several zones share such abbreviations; {fix}")
        if not self._recording:
            raise ValueError(f"{text!r} is ambiguous: it states no time zone; {fix}")
        log.warning("%s states no time zone, and was read as UTC; if that is wrong, %s", self._recording, fix)
        self._zone = UTC
        return UTC

    def _stepped_back(self, local: datetime, series: Hashable) -> bool:
        """Whether this series has been this far into the repeated hour before."""
        key = series, local.date()
        if key in self._in_repeated_hour and local <= self._in_repeated_hour[key]:
            self._in_repeated_hour[key] = datetime.max
            return True
        if len(self._in_repeated_hour) >= _MAX_SERIES:
            raise ValueError(f"over {_MAX_SERIES:,} series pass through a repeated hour; split the file")
        self._in_repeated_hour[key] = local
        return False


def _order_shown(text: str) -> DateOrder | None:
    date = _DATE.match(text.strip())
    if date and len(date[1]) <= 2 and len(date[4]) == 4 and (date[1] + date[3]).isdigit():
        if int(date[1]) > 12 >= int(date[3]):
            return "dmy"
        if int(date[3]) > 12 >= int(date[1]):
            return "mdy"
    return None
