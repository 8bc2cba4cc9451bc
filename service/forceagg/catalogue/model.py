"""A checked catalogue: its types, groups, sources and levels, and how names resolve in it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256

from forceagg.contract.errors import InputError, Reason, quoted, unknown_name
from forceagg.contract.events import Claim
from forceagg.contract.fields import fold
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.evidence.masses import Masses, discounted
from forceagg.engine.templates import Frame, Selection

OBJECT_LEVEL = "object"


@dataclass(frozen=True, eq=False)
class Level:
    name: str
    key: str
    """The folded name, by which state refers to the level."""
    rank: int
    """0 for plain objects."""
    kinds: int
    """The bitset of what an object of this level can be: the types, or the level's templates."""
    frame: Frame


class Catalogue:
    """Made by `load_catalogue` or `parse_catalogue`. Its attributes are not public."""

    def __init__(
        self,
        names: Sequence[str],
        groups: Mapping[str, int],
        sources: Mapping[str, float],
        levels: Sequence[Level],
        selection: Selection,
    ) -> None:
        self.names = tuple(names)
        """The types, then each level's templates. A name's position is its bit in a type set."""
        self.sets = {name: 1 << bit for bit, name in enumerate(names)} | dict(groups)
        self.sources = {fold(source): reliability for source, reliability in sources.items()}
        self.levels = tuple(levels)
        self.by_key = {level.key: level for level in levels}
        self.selection = selection
        self._spellings = {fold(name): name for name in self.sets}
        self.names_of = lru_cache(maxsize=4096)(self._names_of)
        content = (self.sets, self.sources, [(own.name, own.frame) for own in levels], selection)
        self.version = sha256(repr(content).encode()).hexdigest()[:12]
        """Changes with the meaning of the catalogue, and not with its comments or layout."""

    def level(self, name: str, field: str) -> Level:
        level = self.by_key.get(fold(name))
        if level is None:
            raise unknown_name(field, "level", name, (own.name for own in self.levels))
        return level

    def find(self, name: str) -> str | None:
        """The catalogue's spelling of a type, group or template, if it has one."""
        return name if name in self.sets else self._spellings.get(fold(name))

    def spell(self, names: Iterable[str], level: Level, field: str) -> tuple[str, ...]:
        """`names` as the catalogue spells them. Each must be possible for an object of `level`."""
        spelled = []
        for name in names:
            found = self.find(name)
            if found is None:
                possible = (own for own, types in self.sets.items() if types & level.kinds)
                raise unknown_name(field, "type", name, possible)
            if not self.sets[found] & level.kinds:
                home = next(own for own in self.levels if own.kinds & self.sets[found])
                cause = (
                    f"{quoted(found)} is of level {home.name!r}, but the report is about level "
                    f"{level.name!r}; set object_level"
                )
                raise InputError(field, cause, Reason.UNKNOWN_NAME)
            if found not in spelled:
                spelled.append(found)
        return tuple(spelled)

    def types_of(self, names: Iterable[str], level: Level) -> int:
        """The type set of `names`; 0 if one of them is no longer possible at `level`."""
        types = 0
        for name in names:
            own = self.sets.get(name) or self.sets.get(self.find(name) or "", 0)
            if not own & level.kinds:
                return 0
            types |= own
        return types & level.kinds

    def masses(
        self, level: Level, claims: Iterable[Claim], source: str | None, reliability: float
    ) -> Masses | None:
        """A report's discounted mass function; None if it names a type that is gone."""
        propositions = []
        for counts, names, mass in claims:
            types = level.kinds if names is None else self.types_of(names, level)
            if not types:
                return None
            propositions.append(((counts, types), mass))
        if source is not None:
            reliability *= self.sources.get(fold(source), 1.0)
        return discounted(propositions, reliability)

    def _names_of(self, types: int) -> tuple[str, ...]:
        return tuple(self.names[bit] for bit in elements(types))
