"""The kinds of value that messages hold, and how their field names are matched."""

from collections.abc import Collection
from functools import lru_cache
from typing import Annotated, Any
from unicodedata import normalize

from pydantic import PlainValidator, WithJsonSchema

from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason, quoted
from forceagg.contract.times import parse_time
from forceagg.engine.evidence.bitsets import bitset, interval


def fold(name: str) -> str:
    """The form in which names are compared."""
    return normalize("NFKC", name).strip().casefold()


def with_known_names(data: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The known fields of `data`, in any letter case. A near miss of an absent one is refused."""
    found, others = {}, []
    for key, value in data.items():
        name = fold(key)
        if name in found:
            raise InputError(name, "is given twice, in different spellings")
        if name in known:
            found[name] = value
        elif len(name) < 20:
            others.append(name)
    for other in others:
        for name in known:
            if name not in found and _is_near(other, name):
                raise InputError(quoted(other).strip("'"), f"unknown field; did you mean {name!r}?")
    return found


@lru_cache(maxsize=4096)
def _is_near(given: str, known: str) -> bool:
    """One slip of the keyboard apart, or a little cut short. `division` is not `revision`."""
    given, known = ("".join(filter(str.isalnum, name)) for name in (given, known))
    if len(given) >= max(6, len(known) - 2) and known.startswith(given):
        return True
    while given and known and given[0] == known[0]:
        given, known = given[1:], known[1:]
    while given and known and given[-1] == known[-1]:
        given, known = given[:-1], known[:-1]
    return max(len(given), len(known)) <= 1 or (len(given) == 2 and given[::-1] == known)


def parse_id(value: object) -> str:
    if type(value) is int:
        value = str(value)
    if not isinstance(value, str):
        raise ValueError(f"must be text or an integer, not {quoted(value)}")
    if len(value) > limits.ID_LENGTH:
        cause = f"has {len(value)} characters; the limit is {limits.ID_LENGTH}"
        raise InputError("", cause, Reason.LIMIT)
    if not value or value.isspace():
        raise ValueError("must not be blank")
    if not value.isascii() and any("\ud800" <= char <= "\udfff" for char in value):
        raise ValueError("holds half of a surrogate pair, which is not text")
    return value


def parse_whole(value: object, least: int, most: int) -> int:
    number = _number(value)
    if number is None or number % 1:
        raise ValueError(f"must be a whole number, not {quoted(value)}")
    if number < least:
        raise ValueError(f"must be at least {least}, not {quoted(value)}")
    if number > most:
        raise InputError("", f"is {quoted(value)}; the limit is {most}", Reason.LIMIT)
    return int(number)


def parse_share(value: object, most: float = 1.0) -> float:
    number = value if type(value) is float else _number(value)
    if number is None or not 0.0 <= number <= most:
        raise ValueError(f"must be a number from 0 to 1, not {quoted(value)}")
    return float(number)


def _number(value: object) -> float | None:
    if isinstance(value, str):
        for convert in (int, float):
            try:
                return convert(value)
            except ValueError:
                continue
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def _parse_counts(value: object) -> int:
    if value is None:
        return 0b10
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError("must not be empty")
        return bitset(parse_whole(count, 1, limits.COUNT) for count in value)
    if not isinstance(value, dict):
        return 1 << parse_whole(value, 1, limits.COUNT)
    ends = with_known_names(value, ("min", "max"))
    if len(ends) < 2:
        raise ValueError("a range needs both min and max")
    low, high = (parse_whole(ends[end], 1, limits.COUNT) for end in ("min", "max"))
    if low > high:
        raise ValueError(f"min {low} is above max {high}")
    return interval(low, high)


def _parse_names(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, list | tuple):
        raise ValueError(f"must be a name or a list of names, not {quoted(value)}")
    if not value:
        raise ValueError("must not be empty")
    for name in value:
        if not isinstance(name, str):
            raise ValueError(f"must hold names, not {quoted(name)}")
    return tuple(value)


_COUNT = {"type": "integer", "minimum": 1, "maximum": limits.COUNT}
_RANGE = {
    "type": "object",
    "properties": {"min": _COUNT, "max": _COUNT},
    "required": ["min", "max"],
}
_NAME = {"type": "string"}


def _one_or_more(item: dict[str, Any], *others: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema(
        {"anyOf": [item, {"type": "array", "items": item, "minItems": 1}, *others]}
    )


Id = Annotated[
    str,
    PlainValidator(parse_id),
    WithJsonSchema({"type": ["string", "integer"], "minLength": 1, "maxLength": limits.ID_LENGTH}),
]
Share = Annotated[
    float,
    PlainValidator(lambda value: parse_share(value)),
    WithJsonSchema({"type": "number", "minimum": 0, "maximum": 1}),
]
Mass = Annotated[
    float,
    PlainValidator(lambda value: parse_share(value, limits.MASS_SUM)),
    WithJsonSchema({"type": "number", "minimum": 0, "maximum": limits.MASS_SUM}),
]
Revision = Annotated[
    int,
    PlainValidator(lambda value: parse_whole(value, 0, limits.REVISION)),
    WithJsonSchema({"type": "integer", "minimum": 0}),
]
Time = Annotated[int, PlainValidator(parse_time), WithJsonSchema({"type": ["string", "number"]})]
Counts = Annotated[int, PlainValidator(_parse_counts), _one_or_more(_COUNT, _RANGE)]
"""Read into a bitset."""
Names = Annotated[tuple[str, ...], PlainValidator(_parse_names), _one_or_more(_NAME)]
