"""Times and durations. Inside the program a time is microseconds since 1970, UTC."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from forceagg.contract.errors import quoted

SECOND = 1_000_000
YEAR = 365 * 86_400 * SECOND
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_MILLISECONDS = 1e11
"""As seconds this is the year 5138; as milliseconds, 1973. And so on, by thousands."""
_FIRST_MICROSECONDS = 1e14
_FIRST_NANOSECONDS = 1e17
_END = 253_402_300_800 * SECOND  # the year 10000
_UNITS = {"ms": 0.001, "s": 1, "": 1, "m": 60, "h": 3600, "d": 86_400}
_COMPACT_DATE = re.compile(
    r"(19[7-9]|20[0-9])[0-9](0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])"
    r"(([01][0-9]|2[0-3])[0-5][0-9]([0-5][0-9]([0-9]{3})?)?)?"
)
"""Such as 20260301, perhaps with minutes, seconds and milliseconds. No recent Unix time fits."""
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?")


def parse_time(value: object) -> int:
    """ISO 8601, or Unix time in seconds down to nanoseconds. Raises ValueError with the cause."""
    time: float | None = None
    if isinstance(value, str):
        time = _parse_iso(value) if value[10:11] == "T" else None
        if time is None:
            time = _parse_loosely(value)
    elif isinstance(value, (int, float)) and type(value) is not bool:
        if _spells_date(value):
            raise _ambiguous(value)
        time = _from_unix(value)
    if time is None:
        raise ValueError(
            f"must be ISO 8601, such as 2026-03-01T10:00:00Z, or Unix time, not {quoted(value)}"
        )
    if not 0 <= time < _END:
        raise ValueError(f"must lie between the years 1970 and 9999, not {quoted(value)}")
    return round(time)


def _parse_loosely(value: str) -> float | None:
    text = value.strip().upper()
    if not _NUMBER.fullmatch(text):
        return _parse_iso(text.removesuffix("UTC").rstrip())
    if text.isdigit() and (len(text) in (8, 14) or _COMPACT_DATE.fullmatch(text)):
        raise _ambiguous(value)
    return _from_unix(int(text) if text.isdigit() and len(text) < 30 else float(text))


def _spells_date(number: float) -> bool:
    return (
        (19700101 <= number < 1e8 or 1e11 <= number < 1e17)
        and not number % 1
        and bool(_COMPACT_DATE.fullmatch(str(int(number))))
    )


def _ambiguous(value: object) -> ValueError:
    return ValueError(f"{quoted(value)} could be a date or Unix time; write it with dashes")


def _from_unix(number: float) -> float:
    if number >= _FIRST_NANOSECONDS:
        return number // 1000
    if number >= _FIRST_MICROSECONDS:
        return number
    return number * (1000 if number >= _FIRST_MILLISECONDS else SECOND)


def _parse_iso(text: str) -> int | None:
    try:
        return microseconds(datetime.fromisoformat(text))
    except ValueError:
        return None


def microseconds(moment: datetime) -> int:
    """A moment with no zone is in UTC."""
    span = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
    return (span.days * 86_400 + span.seconds) * SECOND + span.microseconds


def format_time(time: int) -> str:
    seconds, part = divmod(time, SECOND)
    return f"{_format_second(seconds)}{f'.{part:06}'.removesuffix('000') if part else ''}Z"


@lru_cache(maxsize=64)
def _format_second(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()[:-6]


def parse_duration(value: object, may_be_zero: bool = False) -> float:
    """Seconds, from a number or from text such as `90s`, `10m`, `2h` or `7d`."""
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) *(ms|s|m|h|d|)", str(value).strip().lower())
    if not match or not (may_be_zero or float(match[1])):
        raise ValueError(f"must be a duration such as 90s, 10m, 2h or 7d, not {quoted(value)}")
    return float(match[1]) * _UNITS[match[2]]
