"""Which of a message's keys stands for which of our fields. It is worked out once for a shape."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from dataclasses import fields as fields_of
from functools import lru_cache

from forceagg.contract.errors import InputError
from forceagg.contract.fields import fold, refuse_near_misses

_LABELS = (
    *("types", "label", "classname", "categoryname", "class", "category"),
    *("categoryid", "classid", "cls", "type"),
)
"""Of several, the first that the catalogue knows counts."""
_SYNONYMS = {
    "confidence": ("mass", "confidence", "score", "probability", "conf", "prob"),
    "scores": ("scores", "probabilities", "probs"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "lng", "long"),
}
_SAME_AS = {"types": "label", "mass": "confidence"}
_VERSION = ("time", "revision", "object_id", "object_level")
_REPORT = (*_VERSION, "report_id", "propositions", "retracted", "source", "reliability")
_ASSIGNMENT = (*_VERSION, "cluster_id", "members", "level")
_PROPOSITION = ("mass", "count", "types")
_MOST_KEYS = 300
"""Larger shapes are not remembered."""


@lru_cache(maxsize=1024)
def _squash(key: str) -> str:
    return "".join(filter(str.isalnum, fold(key)))


def squash(key: str) -> str:
    """`Object ID`, `objectId` and `object_id` are all `objectid`."""
    return _squash(key[:100])


@dataclass(slots=True)
class FieldMap:
    """The key for each of our fields, or "\\0" if there is none."""

    object_id: str
    report_id: str
    cluster_id: str
    members: str
    level: str
    object_level: str
    time: str
    revision: str
    source: str
    reliability: str
    retracted: str
    propositions: str
    confidence: str
    count: str
    scores: str
    position: str
    lat: str
    lon: str
    labels: tuple[str, ...]
    others: tuple[str, ...]
    is_assignment: bool
    """Tells the two kinds apart where no topic does, as in a feed file."""
    is_sapient: bool
    report_error: InputError | None
    """What is wrong with these keys in a report; and likewise for the other two."""
    assignment_error: InputError | None
    proposition_error: InputError | None


ABSENT = "\0"
FIELDS = tuple(field.name for field in fields_of(FieldMap) if field.type is str)
FieldMapper = Callable[[tuple[str, ...]], FieldMap]


class _FieldMaps(dict[tuple[str, ...], FieldMap]):
    def __init__(self, renames: Iterable[tuple[str, str]]) -> None:
        self._ours = {squash(theirs): _SAME_AS.get(ours, ours) for ours, theirs in renames}

    def __missing__(self, keys: tuple[str, ...]) -> FieldMap:
        spelling = _field_map(keys, self._ours)
        if len(self) > 1000:
            self.clear()
        if len(keys) <= _MOST_KEYS and sum(map(len, keys)) < 10_000:
            self[keys] = spelling
        return spelling


def field_mapper(renames: Iterable[tuple[str, str]] = ()) -> FieldMapper:
    """`renames` are (ours, theirs)."""
    return _FieldMaps(renames).__getitem__


def _field_map(keys: tuple[str, ...], renames: Mapping[str, str]) -> FieldMap:
    renamed = {renames[squash(key)]: key for key in keys if squash(key) in renames}
    plain = [key for key in keys if squash(key) not in renames and key != ABSENT]
    # The key that is spelt exactly as ours comes last, and so wins.
    by_name = {squash(key): key for key in sorted(plain, key=lambda key: fold(key) in FIELDS)}
    found = {}
    for field in FIELDS:
        names = [name for name in _SYNONYMS.get(field, [squash(field)]) if name in by_name]
        found[field] = renamed.get(field) or (by_name[names[0]] if names else ABSENT)
    labels = [renamed["label"]] if "label" in renamed else []
    labels += [by_name[name] for name in _LABELS if name in by_name]
    used = {*found.values(), *labels}
    others = tuple(key for key in keys if key not in used)
    present = {field for field, key in found.items() if key != ABSENT}
    present |= {"types"} if labels else set()
    present |= {"mass"} if "confidence" in present else set()
    grouping = any(name.startswith(("cluster", "member")) for name in (*by_name, *renamed))
    reporting = "nodeid" in by_name or not present.isdisjoint(("report_id", "propositions"))
    return FieldMap(
        *[  # type: ignore[arg-type]
            *found.values(),
            tuple(labels),
            others,
            grouping and not reporting,
            "nodeid" in by_name and "object_id" not in present,
            *(
                _fault(plain, others, fields, present)
                for fields in (_REPORT, _ASSIGNMENT, _PROPOSITION)
            ),
        ]
    )


def _fault(
    keys: Iterable[str], others: Iterable[str], fields: Collection[str], present: Collection[str]
) -> InputError | None:
    folded = [name for name in map(fold, keys) if name in fields]
    with suppress(StopIteration):
        twice = next(name for name in folded if folded.count(name) > 1)
        return InputError(twice, "is given twice, in different spellings")
    try:
        refuse_near_misses(others, [field for field in fields if field not in present])
    except InputError as error:
        return error
    return None
