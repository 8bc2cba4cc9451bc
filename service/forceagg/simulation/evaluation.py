"""How often each rule names a unit rightly, and how far its confidence can be trusted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.engine.evidence.masses import Witness
from forceagg.engine.results import Scores
from forceagg.engine.scoring import Engine
from forceagg.engine.selection import Selection, Verdict, select, select_likeliest
from forceagg.engine.slots import fill_slots, guest_by_evidence
from forceagg.simulation.forces import Node

BASELINE = "nearest"
RULES = (Selection.FITNESS, Selection.WEIGHTED, BASELINE, Selection.PROBABILITY)
_BINS = 10
_NO_VERDICT = Verdict("unclassified", [0], [], [])


class Call(NamedTuple):
    verdict: Verdict
    confidence: float | None
    """In the first of the ranking: its probability, or else its mass."""


class Judge:
    """Under each rule a unit's members are as that rule has named them."""

    def __init__(self, catalogue: Catalogue, engine: Engine) -> None:
        self._least, self._engine = catalogue.method.min_probability, engine
        self.calls: dict[Node, dict[str, Call]] = {}

    def judge(self, unit: Node) -> dict[str, Call]:
        if unit not in self.calls:
            scored: dict[tuple[Witness, ...], Scores] = {}
            self.calls[unit] = {rule: self._call(unit, rule, scored) for rule in RULES}
        return self.calls[unit]

    def _call(self, unit: Node, rule: str, scored: dict[tuple[Witness, ...], Scores]) -> Call:
        level = unit.level
        members = tuple(
            member.witness(self.judge(member)[rule].verdict if member.members else None)
            for member in unit.members
        )
        if rule == Selection.PROBABILITY:
            chances = self._engine.infer(level.population, members)
            return Call(select_likeliest(chances, self._least), max(chances.templates))
        if rule == BASELINE:
            return Call(_nearest(level, members), None)
        if not level.fixed:
            return Call(_NO_VERDICT, None)
        if members not in scored:
            names = (f"{member.level.key}/{member.name}" for member in unit.members)
            evidence = {name: member.evidence for name, member in zip(names, members, strict=True)}
            scored[members] = self._engine.score(level.frame, evidence)
        scores = scored[members]
        status, ranking, winners, upwards = select(scores.fitness, scores.mass, Selection(rule))
        ranked, named = ([level.fixed[at] for at in part] for part in (ranking, winners))
        verdict = Verdict(status, ranked, named, [(named, mass) for _, mass in upwards])
        return Call(verdict, scores.mass[ranking[0]])


def _nearest(level: Level, members: Sequence[Witness]) -> Verdict:
    """Take each member for its likeliest reading; the fewest empty seats and misfits win."""
    guests = [guest_by_evidence(member.evidence) for member in members]
    distances = [
        sum(
            max(seats.least - seen, seen - seats.most, 0)
            for seats, seen in fill_slots(template.slots, guests)
        )
        for template in level.population.templates
    ]
    ranking = sorted(range(len(distances)), key=distances.__getitem__)
    winners = [at for at in ranking if distances[at] == distances[ranking[0]]]
    return Verdict(
        "classified" if len(winners) == 1 else "ambiguous", ranking, winners, [(winners, 1.0)]
    )


@dataclass
class Tally:
    """One rule on one level."""

    outcomes: Counter[str] = field(default_factory=Counter)
    """right, wrong and unnamed; and first, where the truth leads the ranking."""
    confusions: Counter[tuple[str, str]] = field(default_factory=Counter)
    _gaps: dict[int, float] = field(default_factory=dict)
    units: int = 0

    def add(self, unit: Node, call: Call) -> None:
        """A unit whose truth is None is of no template, and is right if it is unclassified."""
        verdict, truth = call.verdict, unit.truth
        first = unit.level.population.templates[verdict.ranking[0]].name
        named = first if verdict.status == "classified" else None
        right = named == truth if truth else verdict.status == "unclassified"
        self.units += 1
        self.outcomes["right" if right else "wrong" if named else "unnamed"] += 1
        self.outcomes["first"] += first == truth if truth else right
        if not right:
            self.confusions[truth or "(no template)", named or f"({verdict.status})"] += 1
        if call.confidence is not None:
            place = min(_BINS - 1, int(call.confidence * _BINS))
            self._gaps[place] = self._gaps.get(place, 0.0) + call.confidence - (first == truth)

    def share(self, outcome: str) -> float:
        return self.outcomes[outcome] / self.units

    @property
    def calibration_error(self) -> float | None:
        """The mean gap between confidence and being right, over ten bins of confidence."""
        return sum(map(abs, self._gaps.values())) / self.units if self._gaps else None
