"""UTM positions, whose zone letter is a latitude band to some senders and a hemisphere to others.

The two readings differ only for `S`: the band from 32 to 40 degrees north, or the south.
"""

from forceagg.contract.events import LatLon
from forceagg.contract.fields import parse_position
from forceagg.contract.settings import UtmLetters

_BAND_S_NORTHINGS = 3_500_000, 4_480_000
"""With a margin of 40 km, for a sensor that sees over the band's edge."""


def parse_zone(value: object, letters: UtmLetters) -> str:
    """An `S` whose meaning is settled becomes another letter of its hemisphere."""
    text = str(value).replace(" ", "").upper()
    number, letter = text[:-1], text[-1:]
    is_zone = len(number) <= 2 and number.isdecimal() and 1 <= int(number) <= 60
    if not is_zone or letter not in "CDEFGHJKLMNPQRSTUVWX":
        raise ValueError("utmZone must be such as 30U")
    if letter == "S" and letters is not UtmLetters.AUTO:
        letter = "T" if letters is UtmLetters.BAND else "M"
    return f"{int(number)}{letter}"


def is_ambiguous(northing: float, zone: str) -> bool:
    lowest, highest = _BAND_S_NORTHINGS
    return zone.endswith("S") and lowest <= northing <= highest


def from_utm(easting: float, northing: float, zone: str) -> LatLon:
    """`S` is the band if the northing lies in it, and else the south. Raises `ValueError`."""
    import utm

    northern = is_ambiguous(northing, zone) if zone.endswith("S") else zone[-1] >= "N"
    return parse_position(*utm.to_latlon(easting, northing, int(zone[:-1]), northern=northern))


def ambiguity_warning(zone: str) -> str:
    return (
        f"a position in UTM zone {zone} could be at 32 to 40 degrees north or at 50 to 58 south, "
        "and is taken as north; set --sapient-utm-letters"
    )
