"""The engine as others use it: the paper's numbers and the probabilities of one cluster."""

from collections.abc import Sequence

from forceagg.engine.evidence.masses import Witness
from forceagg.engine.fitness.scoring import Scorer
from forceagg.engine.probability.inference import infer
from forceagg.engine.results import Chances
from forceagg.engine.templates import Population


class Engine(Scorer):
    """Use one engine from one thread at a time."""

    def infer(self, population: Population, members: Sequence[Witness]) -> Chances:
        return infer(population, members, self._state_budget)
