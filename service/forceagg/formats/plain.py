"""A short cut for reports in their plainest form, which is how programs write nearly all.

It never refuses. Whatever it is not sure of goes to the models, which alone judge and explain.
"""

from typing import Any

from forceagg.catalogue.model import Catalogue
from forceagg.contract import limits
from forceagg.contract.events import Claim

_REPORT_FIELDS = frozenset(
    ("report_id", "object_id", "propositions", "time", "source", "revision", "reliability")
)
_PROPOSITION_FIELDS = frozenset(("mass", "types", "count"))


class PlainReports:
    def __init__(self, catalogue: Catalogue) -> None:
        kinds = catalogue.levels[0].kinds
        self._names = frozenset(name for name, types in catalogue.sets.items() if types & kinds)

    def claims(self, data: dict[str, Any]) -> list[Claim] | None:
        """The claims, if every field but `time` is right as it stands."""
        propositions = data.get("propositions")
        revision, reliability = data.get("revision", 0), data.get("reliability", 1.0)
        if not (
            data.keys() <= _REPORT_FIELDS
            and _is_id(data.get("report_id"))
            and _is_id(data.get("object_id"))
            and ("source" not in data or _is_id(data["source"]))
            and type(revision) is int
            and 0 <= revision <= limits.REVISION
            and type(reliability) is float
            and 0.0 <= reliability <= 1.0
            and type(propositions) is list
            and len(propositions) <= limits.PROPOSITIONS
        ):
            return None
        claims: list[Claim] = []
        total = 0.0
        for own in propositions:
            if type(own) is not dict or not own.keys() <= _PROPOSITION_FIELDS:
                return None
            mass, count, types = own.get("mass"), own.get("count", 1), own.get("types")
            name = types[0] if type(types) is list and len(types) == 1 else types
            if not (
                type(mass) is float
                and mass >= 0.0
                and type(count) is int
                and 1 <= count <= limits.COUNT
                and type(name) is str
                and name in self._names
            ):
                return None
            total += mass
            claims.append((1 << count, (name,), mass))
        return claims if total <= 1.005 else None


def _is_id(value: object) -> bool:
    return (
        type(value) is str
        and value.isascii()
        and len(value) <= limits.ID_LENGTH
        and bool(value.strip())
    )
