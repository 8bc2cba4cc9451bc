"""Units as Cursor-on-Target events."""

from datetime import UTC, datetime, timedelta
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, tostring

from forceagg.catalogue.symbols import AFFILIATIONS, LAND_UNIT, split_code
from forceagg.contract.text import printable
from forceagg.picture.summaries import Summary

_UNKNOWN = "9999999"
"""CoT's height or error where none is known. We estimate neither."""
_FAREWELL_SECONDS = 2
_LETTERS = dict(zip(AFFILIATIONS.values(), "puafnsh", strict=True))
_FUNCTIONS = {
    "1204": "-C-A-A",
    "1205": "-C-A",
    "1211": "-C-I",
    "1213": "-C-R",
    "1301": "-C-D",
    "1303": "-C-F",
    "1308": "-C-F-M",
    "1407": "-C-E",
    "1634": "-S-S",
}
"""2525D's commonest land units, as 2525C names them. CoT's types follow that."""


class Events:
    def __init__(self, prefix: str, stale_after: float) -> None:
        self._prefix, self._stale_after = prefix, stale_after

    def present(self, key: str, unit: Summary, parent: tuple[str, Summary] | None) -> bytes:
        return _bytes(self._unit_event(key, unit, parent, self._stale_after))

    def gone(self, key: str, unit: Summary) -> list[bytes]:
        """Some receivers drop a unit when it goes stale, and others when told to."""
        deletion = _event(f"{self._uid(key)}.delete", "t-x-d-d", unit, self._stale_after)
        detail = SubElement(deletion, "detail")
        SubElement(detail, "link", uid=self._uid(key), type=_type_of(unit), relation="none")
        SubElement(detail, "__forcedelete")
        return [_bytes(self._unit_event(key, unit, None, _FAREWELL_SECONDS)), _bytes(deletion)]

    def _uid(self, key: str) -> str:
        return f"{self._prefix}.{quote(key, safe='').replace('%2F', '.', 1)}"

    def _unit_event(
        self, key: str, unit: Summary, parent: tuple[str, Summary] | None, seconds: float
    ) -> Element:
        event = _event(self._uid(key), _type_of(unit), unit, seconds)
        detail = SubElement(event, "detail")
        SubElement(detail, "contact", callsign=printable(unit.cluster_id))
        chance = "" if unit.probability is None else f", probability {unit.probability:.2f}"
        if unit.cluster_probability is not None:
            chance += f", cluster probability {min(0.99, unit.cluster_probability):.2f}"
            if unit.joint_probability is not None:
                chance += f", joint {min(0.99, unit.joint_probability):.2f}"
        remarks = (
            f"{unit.level}: {unit.template or unit.status}{chance}, {unit.member_count} members"
        )
        SubElement(detail, "remarks").text = printable(remarks)
        if parent is not None:
            parent_key, above = parent
            SubElement(
                detail, "link", uid=self._uid(parent_key), type=_type_of(above), relation="p"
            )
        if unit.symbol:
            SubElement(detail, "__milsym", id=unit.symbol)
        return event


def _type_of(unit: Summary) -> str:
    if unit.symbol is None:
        return "a-u-G-U"
    affiliation, _, icon = split_code(unit.symbol)
    function = _FUNCTIONS.get(icon.entity[:4], "") if icon.symbol_set == LAND_UNIT else ""
    return f"a-{_LETTERS.get(affiliation, 'u')}-G-U{function}"


def _event(uid: str, kind: str, unit: Summary, seconds: float) -> Element:
    assert unit.position is not None, "only units with a position are sent"
    now = datetime.now(UTC)
    start, stale = (
        moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        for moment in (now, now + timedelta(seconds=seconds))
    )
    event = Element(
        "event", version="2.0", uid=uid, type=kind, how="m-f", time=start, start=start, stale=stale
    )
    lat, lon = f"{unit.position.lat:.7f}", f"{unit.position.lon:.7f}"
    SubElement(event, "point", lat=lat, lon=lon, hae=_UNKNOWN, ce=_UNKNOWN, le=_UNKNOWN)
    return event


def _bytes(event: Element) -> bytes:
    return tostring(event, "unicode").encode()
