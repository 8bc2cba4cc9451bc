"""The engine as others use it: the paper's numbers and the probabilities of one cluster."""

from collections.abc import Sequence

from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.fitness.scoring import Scorer
from forceagg.engine.probability.inference import infer, infer_all
from forceagg.engine.results import Posteriors
from forceagg.engine.templates import LevelModel


class Engine(Scorer):
    """Use one engine from one thread at a time."""

    def infer(self, population: LevelModel, members: Sequence[MemberEvidence]) -> Posteriors:
        return infer(population, members, self._state_budget)

    def infer_all(
        self,
        population: LevelModel,
        clusters: Sequence[Sequence[MemberEvidence]],
        priors: Sequence[Sequence[float]] = (),
    ) -> list[Posteriors]:
        return infer_all(population, clusters, self._state_budget, priors)
