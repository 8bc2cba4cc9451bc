"""The engine as others use it: the paper's numbers and the probabilities of one cluster."""

from collections.abc import Sequence

from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.fitness.scoring import Scorer
from forceagg.engine.probability.inference import infer
from forceagg.engine.results import Posteriors
from forceagg.engine.templates import LevelModel


class Engine(Scorer):
    """Use one engine from one thread at a time."""

    def infer(self, population: LevelModel, members: Sequence[MemberEvidence]) -> Posteriors:
        return infer(population, members, self._state_budget)
