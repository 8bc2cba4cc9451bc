"""How often each rule names a unit rightly, and how far its confidence can be trusted."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.engine.context import OutsideEvidence, prior_for, priors_in
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.evidence.masses import NO_EVIDENCE, MemberEvidence
from forceagg.engine.results import Scores
from forceagg.engine.scoring import Engine
from forceagg.engine.selection import Decision, Selection, select, select_likeliest
from forceagg.engine.slots import fill_slots, reading_by_evidence
from forceagg.simulation.forces import Node

BASELINE = "nearest"
CONTEXT = "context"
RULES = (Selection.FITNESS, Selection.WEIGHTED, BASELINE, Selection.PROBABILITY)
_BINS = 10
_NO_DECISION = Decision("unclassified", [0], [], [])


class Prediction(NamedTuple):
    decision: Decision
    confidence: float | None
    """In the first of the ranking: its probability, or else its mass."""


class Evaluator:
    """Under each rule a unit's members are as that rule has named them."""

    def __init__(self, catalogue: Catalogue, engine: Engine) -> None:
        self._method = catalogue.method
        self._engine = engine
        self.predictions: dict[Node, dict[str, Prediction]] = {}

    def predict(self, unit: Node) -> dict[str, Prediction]:
        if unit not in self.predictions:
            scored: dict[tuple[MemberEvidence, ...], Scores] = {}
            self.predictions[unit] = {rule: self._predict(unit, rule, scored) for rule in RULES}
        return self.predictions[unit]

    def predict_in_context(self, top: Node) -> Iterator[tuple[Node, Prediction]]:
        """For a unit that has no parent, and for every unit below it."""
        waiting: list[tuple[Node, list[float] | None]] = [(top, None)]
        while waiting:
            unit, prior = waiting.pop()
            population, members = unit.level.population, self._members(unit, Selection.PROBABILITY)
            context = OutsideEvidence(
                prior, 1.0, None if unit.evidence == NO_EVIDENCE else unit.evidence
            )
            priors = priors_in(context, population, self._engine.infer(population, members))
            (found,) = self._engine.infer_all(population, [members], [priors])
            yield unit, Prediction(select_likeliest(found, self._method), max(found.templates))
            for member, weights in zip(unit.members, found.downwards, strict=True):
                if member.members:
                    own = [weights[kind] for kind in elements(member.level.kinds)]
                    waiting.append((member, prior_for(own)))

    def _members(self, unit: Node, rule: str) -> tuple[MemberEvidence, ...]:
        return tuple(
            member.member_evidence(self.predict(member)[rule].decision if member.members else None)
            for member in unit.members
        )

    def _predict(
        self, unit: Node, rule: str, scored: dict[tuple[MemberEvidence, ...], Scores]
    ) -> Prediction:
        level, members = unit.level, self._members(unit, rule)
        if rule == Selection.PROBABILITY:
            posteriors = self._engine.infer(level.population, members)
            return Prediction(select_likeliest(posteriors, self._method), max(posteriors.templates))
        if rule == BASELINE:
            return Prediction(_nearest(level, members), None)
        if not level.fixed:
            return Prediction(_NO_DECISION, None)
        if members not in scored:
            names = (f"{member.level.key}/{member.name}" for member in unit.members)
            evidence = {name: member.evidence for name, member in zip(names, members, strict=True)}
            scored[members] = self._engine.score(level.frame, evidence)
        scores = scored[members]
        status, ranking, winners, upwards = select(scores.fitness, scores.mass, Selection(rule))
        ranked, named = ([level.fixed[at] for at in part] for part in (ranking, winners))
        decision = Decision(status, ranked, named, [(tuple(named), mass) for _, mass in upwards])
        return Prediction(decision, scores.mass[ranking[0]])


def _nearest(level: Level, members: Sequence[MemberEvidence]) -> Decision:
    """Take each member for its likeliest reading; the fewest empty seats and misfits win."""
    readings = [reading_by_evidence(member.evidence) for member in members]
    distances = [
        sum(
            max(slot.least - seen, seen - slot.most, 0)
            for slot, seen in fill_slots(template.slots, readings)
        )
        for template in level.population.templates
    ]
    ranking = sorted(range(len(distances)), key=distances.__getitem__)
    winners = [at for at in ranking if distances[at] == distances[ranking[0]]]
    return Decision(
        "classified" if len(winners) == 1 else "ambiguous",
        ranking,
        winners,
        [(tuple(winners), 1.0)],
    )


@dataclass
class Tally:
    """One rule on one level."""

    outcomes: Counter[str] = field(default_factory=Counter)
    """right, wrong and unnamed; and first, where the truth leads the ranking."""
    confusions: Counter[tuple[str, str]] = field(default_factory=Counter)
    _gaps: dict[int, float] = field(default_factory=dict)
    units: int = 0

    def add(self, unit: Node, prediction: Prediction) -> None:
        """A unit whose truth is None is of no template, and is right if it is unclassified."""
        decision, truth = prediction.decision, unit.truth
        first = unit.level.population.templates[decision.ranking[0]].name
        named = first if decision.status == "classified" else None
        right = named == truth if truth else decision.status == "unclassified"
        self.units += 1
        self.outcomes["right" if right else "wrong" if named else "unnamed"] += 1
        self.outcomes["first"] += first == truth if truth else right
        if not right:
            self.confusions[truth or "(no template)", named or f"({decision.status})"] += 1
        if prediction.confidence is not None:
            place = min(_BINS - 1, int(prediction.confidence * _BINS))
            self._gaps[place] = (
                self._gaps.get(place, 0.0) + prediction.confidence - (first == truth)
            )

    def share(self, outcome: str) -> float:
        return self.outcomes[outcome] / self.units

    @property
    def calibration_error(self) -> float | None:
        """The mean gap between confidence and being right, over ten bins of confidence."""
        return sum(map(abs, self._gaps.values())) / self.units if self._gaps else None
