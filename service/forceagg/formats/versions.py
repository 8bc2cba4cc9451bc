"""Date a message, and so order it among its versions."""

from forceagg.contract.errors import InputError, Reason
from forceagg.contract.events import Arrival, Bearing, Fix, Position, Version
from forceagg.contract.times import SECOND, format_time


def version_of(
    revision: int, time: int | None, arrival: Arrival, skew: int, field: str = "time"
) -> Version:
    """`skew` is how far ahead of the clock a time may be."""
    received, offset, now = arrival.received, arrival.offset, arrival.now
    if received > now + skew:
        received = now
    if time is None:
        return Version(revision, received, received, offset, arrival.dated)
    if time > now + skew:
        cause = (
            f"{format_time(time)} is more than {skew / SECOND:g} s in the future; "
            "mend the sender's clock, or raise --max-clock-skew"
        )
        raise InputError(field, cause, Reason.FUTURE)
    return Version(revision, time, received, offset, True)


def fix_of(place: Position | Bearing, version: Version, timed: bool) -> Fix:
    """`timed` if the message has a time of its own. Then its arrival plays no part."""
    arrival = 0 if timed else version.offset + 1
    return Fix(version.time, arrival, version.dated, isinstance(place, Bearing), place)
