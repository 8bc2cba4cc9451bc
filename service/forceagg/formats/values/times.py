"""Times as people write them: date-time groups, local dates, and Excel's serial numbers."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from forceagg.contract.errors import quoted
from forceagg.contract.fields import as_name, as_number
from forceagg.contract.times import YEAR, microseconds, parse_time
from forceagg.formats.values.field_map import FieldMap

_EXCEL_EPOCH = datetime(1899, 12, 30)
EXCEL_DAYS = range(25_569, 80_000)
"""From 1970 into the next century."""
_DTG = re.compile(r"(\d\d) ?(\d{4}(?:\d\d)?) ?([A-Z]) ?([A-Z]{3}) ?(\d\d|\d{4})", re.ASCII)
_ZONE_HOURS = {
    **{letter: hours for hours, letter in enumerate("ZABCDEFGHIKLM")},
    **{letter: -hours for hours, letter in enumerate("NOPQRSTUVWXY", 1)},
}
"""The military zones. J is local time."""
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d{1,6})?)? ?(?:[AP]M)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?"
_ONLY_CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_DATE_AND_CLOCK = re.compile(rf"(.{{6,20}}?)(?:,?[ T]+({_CLOCK}))?")
_DATES = ("%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_CLOCKS = [
    f"{hour}:%M{seconds}{half}{zone}"
    for seconds in (":%S", "", ":%S.%f")
    for hour, half in (("%H", ""), ("%I", "%p"))
    for zone in ("", "%z")
]
_CACHED_LENGTH = 80


def check_time_format(pattern: str) -> None:
    """Raises `ValueError`."""
    if pattern.lower() in ("excel", "dtg"):
        return
    sample = datetime(2026, 3, 13, tzinfo=UTC)
    with suppress(ValueError, re.error):
        if datetime.strptime(sample.strftime(pattern), pattern).date() == sample.date():
            return
    raise ValueError(
        "must be 'excel', 'dtg', or a strptime pattern with the year, month and day, "
        f"such as '%d.%m.%Y %H:%M', not {quoted(pattern)}"
    )


def stated_time(message: dict[str, Any], keys: FieldMap) -> Any:
    """The message's time, joined with its date if the two are in separate fields."""
    value = message.get(keys.time)
    if keys.date is not None and type(value) is str and _ONLY_CLOCK.fullmatch(value.strip()):
        date = as_name(message[keys.date])
        return value if date is None else f"{date.strip()} {value.strip()}"
    return value


def read_time(value: object) -> int:
    """In any form that can mean only one thing. With no zone it is UTC. Raises `ValueError`."""
    try:
        return parse_time(value)
    except ValueError:
        is_short_text = isinstance(value, str) and len(value) <= _CACHED_LENGTH
        if not is_short_text or (moment := _written(value)) is None:
            raise
    return _checked(moment, value)


def looks_like_time(value: object) -> bool:
    """Whether it is a time or a date of this century, even if it needs a setting to be read."""
    try:
        return 30 * YEAR < read_time(value) < 130 * YEAR
    except ValueError as error:
        return "could be" in str(error)


class TimeReader:
    """Reads the times of an input that sets `time_format` or `time_zone`."""

    def __init__(self, time_format: str | None, time_zone: str | None) -> None:
        self._format = time_format
        self._zone = ZoneInfo(time_zone) if time_zone else None
        self._cached = lru_cache(maxsize=4096)(self._read)

    def read(self, value: object) -> tuple[int, bool]:
        """The time, and whether a change of the clocks makes it doubtful. Raises `ValueError`."""
        if type(value) is str and len(value) <= _CACHED_LENGTH:
            return self._cached(value)
        return self._read(value)

    def _read(self, value: object) -> tuple[int, bool]:
        moment = self._moment(value)
        if moment is None:
            return parse_time(value), False
        if moment.tzinfo is not None or self._zone is None:
            return _checked(moment, value), False
        moment = moment.replace(tzinfo=self._zone)
        return _checked(moment, value), moment.utcoffset() != moment.replace(fold=1).utcoffset()

    def _moment(self, value: object) -> datetime | None:
        """None for Unix time, and for what is no time."""
        text = (as_name(value) or str(value)).strip()
        if self._format is None:
            if as_number(value) is not None or len(text) > _CACHED_LENGTH:
                return None
            return _written(text)
        with suppress(ValueError, OverflowError):
            if self._format.lower() == "excel":
                return _from_excel(value)
            if self._format.lower() != "dtg":
                return datetime.strptime(text, self._format)
            if moment := _from_dtg(text.upper()):
                return moment
        # Other messages of the input, such as its assignments, may have ISO 8601.
        if text[10:11] == "T":
            with suppress(ValueError):
                return datetime.fromisoformat(text)
        raise ValueError(f"{quoted(value)} does not fit the time_format {self._format!r}")


def _checked(moment: datetime, value: object) -> int:
    if not 1970 <= moment.year < 9999 or (time := microseconds(moment)) < 0:
        raise ValueError(f"must lie between the years 1970 and 9999, not {quoted(value)}")
    return time


def _from_excel(value: object) -> datetime:
    days = as_number(value)
    if days is None:
        raise ValueError(value)
    # Six decimals, as a cell is often shown, are good to a tenth of a second.
    digits = 0 if round(days, 6) == days else 3
    return _EXCEL_EPOCH + timedelta(seconds=round(days * 86_400, digits))


def _from_dtg(text: str) -> datetime | None:
    if not (parts := _DTG.fullmatch(text)):
        return None
    day, clock, zone, month, year = parts.groups()
    year = year if len(year) == 4 else f"20{year}"
    moment = datetime.strptime(f"{day}{clock:0<6} {month} {year}", "%d%H%M%S %b %Y")
    if zone == "J":
        return moment
    return moment.replace(tzinfo=timezone(timedelta(hours=_ZONE_HOURS[zone])))


@lru_cache(maxsize=4096)
def _written(given: str) -> datetime | None:
    """Raises `ValueError` if the day and the month could be either way round."""
    text = given.strip().upper()
    if as_number(text) is not None:
        return None
    with suppress(ValueError):
        return datetime.fromisoformat(re.sub(" ?UTC$", "Z", text))
    with suppress(ValueError):
        if moment := _from_dtg(text):
            return moment
    if re.fullmatch(r"[A-Z]{3}, .* \d{4} [\d:]+ (GMT|[-+]\d{4})", text):
        with suppress(ValueError, OverflowError):
            return parsedate_to_datetime(text)
    if not (parts := _DATE_AND_CLOCK.fullmatch(text)):
        return None
    dates = _parsed(re.sub(r"[-/., ]+", " ", parts[1]).strip(), _DATES)
    clock = (parts[2] or "0:00").replace(" ", "").replace("UTC", "Z")
    clocks = _parsed(re.sub(r"([-+]\d\d)$", r"\g<1>00", clock), _CLOCKS)
    if len(dates) > 1 or (not dates and re.fullmatch(r"\d\d?([-/.])\d\d?\1\d\d", parts[1])):
        example = re.sub(r"\d+(\D+)\d+(\D+)\d+", r"%d\1%m\2%Y", parts[1])
        example = example if dates else example.replace("%Y", "%y")
        example += "".join(f" {pattern}" for pattern in clocks.values() if parts[2])
        raise ValueError(
            f"the day and the month of {quoted(given)} could be either way round; "
            f'set time_format in --inputs, such as "{example}"'
        )
    if not (dates and clocks):
        return None
    return datetime.combine(next(iter(dates)), next(iter(clocks)).timetz())


def _parsed(text: str, patterns: tuple[str, ...] | list[str]) -> dict[datetime, str]:
    """Each different reading, with a pattern that gives it."""
    readings: dict[datetime, str] = {}
    for pattern in patterns:
        with suppress(ValueError):
            readings.setdefault(datetime.strptime(text, pattern), pattern)
            if ":" in pattern:
                break
    return readings
