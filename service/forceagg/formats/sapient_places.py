"""SAPIENT's locations and bearings. Each function raises `ValueError` for one that is of no use."""

from math import cos, degrees, isfinite, radians
from typing import Any

from forceagg.contract.errors import InputWarning
from forceagg.contract.events import Bearing, Position
from forceagg.contract.fields import as_number, parse_position
from forceagg.formats.field_map import squash
from forceagg.formats.values import Warnings

# Each enumeration's values, by their number, as the ends of their names.
_SYSTEMS = {0: "UNSPECIFIED", 1: "LAT_LNG_DEG_M", 2: "LAT_LNG_RAD_M", 5: "UTM_M"}
_UNITS = {1: "DEGREES_M", 2: "RADIANS_M", 3: "DEGREES_KM", 4: "RADIANS_KM"}
_NORTHS = {0: "UNSPECIFIED", 1: "TRUE", 2: "MAGNETIC", 3: "GRID"}


def fields_of(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("must be an object")
    return {squash(key): part for key, part in value.items() if part is not None}


def _choice(fields: dict[str, Any], field: str, names: dict[int, str]) -> str:
    value = fields.get(squash(field), 0)
    for number, name in names.items():
        if value == number or str(value).upper().endswith(name):
            return name
    raise ValueError(f"{field} must be one of {', '.join(names.values())}")


def _number(fields: dict[str, Any], field: str) -> float:
    number = as_number(fields.get(field))
    if number is None or abs(number) > 1e12 or not isfinite(number):
        raise ValueError(f"{field} must be a number")
    return float(number)


def read_location(value: object, warnings: Warnings) -> Position:
    fields = fields_of(value)
    x, y = _number(fields, "x"), _number(fields, "y")
    system = _choice(fields, "coordinateSystem", _SYSTEMS)
    if system == "UTM_M":
        return _from_utm(x, y, str(fields.get("utmzone", "")).strip())
    if system == "LAT_LNG_RAD_M":
        x, y = degrees(x), degrees(y)
    position = parse_position(y, x)
    if system == "UNSPECIFIED":
        text = "a location has no coordinateSystem, and is taken to be in degrees"
        warnings.append((InputWarning.UNREADABLE_POSITION, text))
    return position


def _from_utm(easting: float, northing: float, zone: str) -> Position:
    import utm

    if not (2 <= len(zone) <= 3 and zone[:-1].isdecimal() and zone[-1].isalpha()):
        raise ValueError("utmZone must be such as 30U")
    return parse_position(*utm.to_latlon(easting, northing, int(zone[:-1]), zone[-1]))


def read_bearing(value: object, node: str, warnings: Warnings) -> Bearing:
    fields = fields_of(value)
    units, north = _choice(fields, "coordinateSystem", _UNITS), _choice(fields, "datum", _NORTHS)
    azimuth, distance = _number(fields, "azimuth"), _number(fields, "range")
    elevation = _number(fields, "elevation") if "elevation" in fields else 0.0
    if distance < 0:
        raise ValueError("range must not be negative")
    if units.startswith("RADIANS"):
        azimuth, elevation = degrees(azimuth), degrees(elevation)
    if north != "TRUE":
        text = f"a bearing from {north.lower()} north is taken to be from true north"
        warnings.append((InputWarning.UNREADABLE_POSITION, text))
    metres = distance * (1000 if units.endswith("KM") else 1) * cos(radians(elevation))
    return Bearing(node, azimuth, metres)
