"""The scoring of one cluster. It reads only a snapshot, so it can run on any thread."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.settings import EngineSettings
from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.results import Posteriors
from forceagg.engine.selection import decide
from forceagg.fusion.changes import EngineRun
from forceagg.fusion.clusters import context, encoder
from forceagg.fusion.clusters.state import Draft, Member
from forceagg.fusion.events import NO_CONTEXT, Identity, UnitContext

if TYPE_CHECKING:
    from forceagg.engine.scoring import Engine


def new_engine(settings: EngineSettings, cache_fraction: float = 1.0) -> "Engine":
    """The first call imports numba, which is slow. Commands that never score avoid it."""
    from forceagg.engine.scoring import Engine

    cache_bytes = round((settings.cache_mb << 20) * cache_fraction)
    return Engine(settings.state_budget, settings.error_bound, cache_bytes)


class Outcome(NamedTuple):
    draft: Draft
    run: EngineRun


class Job(NamedTuple):
    """A snapshot of one cluster's members."""

    catalogue: Catalogue
    level: Level
    cluster_id: str
    members: dict[str, Member]
    ingest_time: int = 0
    context: UnitContext = NO_CONTEXT

    @property
    def identity(self) -> Identity:
        return self.level.key, self.cluster_id

    @property
    def size(self) -> int:
        """The number of its members' focal elements, with which its cost grows."""
        return sum(len(member.evidence.focals) for member in self.members.values())

    def run(self, engine: "Engine", timer: Callable[[], float] = float) -> Outcome:
        (outcome,) = run_all([self], engine, timer)
        return outcome

    def _ordered_members(self) -> tuple[list[Member], list[MemberEvidence]]:
        """Units come before plain objects, so that a cut list still shows the hierarchy."""
        catalogue, level = self.catalogue, self.level
        members = [self.members[name] for name in sorted(self.members)]
        levels = {
            name: _member_level(catalogue, level, name)
            for name in {member.level for member in members}
        }
        if len(levels) > 1:
            members.sort(key=lambda member: -levels[member.level].rank)
        return members, [
            MemberEvidence(member.full_evidence, levels[member.level].kinds) for member in members
        ]


def run_all(jobs: Sequence[Job], engine: "Engine", timer: Callable[[], float]) -> list[Outcome]:
    """Score the jobs. Each step is done for all of them before the next, which is quicker."""
    if not jobs:
        return []
    orders, started = [job._ordered_members() for job in jobs], timer()
    scored = [
        engine.score(
            job.level.frame,
            {name: member.evidence for name, member in job.members.items()},
            job.identity,
        )
        for job in jobs
    ]
    inferred: list[Posteriors] = []
    in_context: list[Posteriors] = []
    for _, run in groupby(zip(jobs, orders, strict=True), key=lambda pair: id(pair[0].level)):
        of_level = list(run)
        population = of_level[0][0].level.population
        alone = engine.infer_all(population, [evidence for _, (_, evidence) in of_level])
        inferred += alone
        if of_level[0][0].catalogue.method.context:
            cases = [(job.context, evidence) for job, (_, evidence) in of_level]
            in_context += context.infer_all(engine, of_level[0][0].level, cases, alone)
        else:
            in_context += alone
    seconds, outcomes = (timer() - started) / len(jobs), []
    for job, (members, _), scores, own, posteriors in zip(
        jobs, orders, scored, inferred, in_context, strict=True
    ):
        catalogue, level = job.catalogue, job.level
        decision, explanation = decide(catalogue.method, scores, posteriors), None
        if catalogue.method.context:
            explanation = context.explain(catalogue, level, job.context, own, decision)
        draft = encoder.draft(
            catalogue, level, job.cluster_id, members, scores, posteriors, decision, explanation
        )
        downwards = context.downwards(catalogue, members, posteriors)
        draft = draft._replace(unexplained=own.unknown, downwards=downwards)
        outcomes.append(Outcome(draft, EngineRun(scores.sampled, seconds, max(own.templates))))
    return outcomes


def _member_level(catalogue: Catalogue, parent: Level, object_level: str) -> Level:
    """A member's level. If a changed catalogue has removed that, the level below `parent`."""
    own = catalogue.by_key.get(object_level)
    return own if own and own.rank < parent.rank else catalogue.levels[parent.rank - 1]
