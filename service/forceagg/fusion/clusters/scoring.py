"""The scoring of one cluster. It reads only a snapshot, so it can run on any thread."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.settings import EngineSettings
from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.selection import decide
from forceagg.fusion.clusters import encoder as records
from forceagg.fusion.clusters.encoder import Draft
from forceagg.fusion.clusters.members import Member
from forceagg.fusion.events import Identity, Scoring

if TYPE_CHECKING:
    from forceagg.engine.scoring import Engine


def new_engine(settings: EngineSettings, share_of_cache: float = 1.0) -> "Engine":
    """This is what loads numba."""
    from forceagg.engine.scoring import Engine

    cache_bytes = round((settings.cache_mb << 20) * share_of_cache)
    return Engine(settings.state_budget, settings.error_bound, cache_bytes)


class Outcome(NamedTuple):
    draft: Draft
    scoring: Scoring


class Job(NamedTuple):
    catalogue: Catalogue
    level: Level
    cluster_id: str
    seats: dict[str, Member]
    cause: int = 0

    @property
    def identity(self) -> Identity:
        return self.level.key, self.cluster_id

    @property
    def size(self) -> int:
        """Its members' focal elements, which is what its cost grows with."""
        return sum([len(seat.evidence.focals) for seat in self.seats.values()])

    def run(self, engine: "Engine", timer: Callable[[], float] = float) -> Outcome:
        (outcome,) = run_all([self], engine, timer)
        return outcome

    def _lineup(self) -> tuple[list[Member], list[MemberEvidence]]:
        """Units come before plain objects, so that a cut list still shows the hierarchy."""
        catalogue, level = self.catalogue, self.level
        seats = [self.seats[name] for name in sorted(self.seats)]
        homes = {name: home_of(catalogue, level, name) for name in {seat.level for seat in seats}}
        if len(homes) > 1:
            seats.sort(key=lambda seat: -homes[seat.level].rank)
        return seats, [MemberEvidence(seat.evidence, homes[seat.level].kinds) for seat in seats]


def run_all(jobs: Sequence[Job], engine: "Engine", timer: Callable[[], float]) -> list[Outcome]:
    """Each kind of work is done for all jobs before the next, while its code is in the cache."""
    lineups, started = [job._lineup() for job in jobs], timer()
    scored = [
        engine.score(
            job.level.frame, {name: seat.evidence for name, seat in job.seats.items()}, job.identity
        )
        for job in jobs
    ]
    inferred = [
        engine.infer(job.level.population, member_evidence)
        for job, (_, member_evidence) in zip(jobs, lineups, strict=True)
    ]
    seconds, outcomes = (timer() - started) / len(jobs), []
    for job, (seats, _), scores, posteriors in zip(jobs, lineups, scored, inferred, strict=True):
        decision = decide(job.catalogue.method, scores, posteriors)
        draft = records.draft(
            job.catalogue, job.level, job.cluster_id, seats, scores, posteriors, decision
        )
        outcomes.append(Outcome(draft, Scoring(scores.sampled, seconds, max(posteriors.templates))))
    return outcomes


def home_of(catalogue: Catalogue, host: Level, object_level: str) -> Level:
    """A member's level; or the one below `host`, until a changed catalogue has unseated it."""
    home = catalogue.by_key.get(object_level)
    return home if home and home.rank < host.rank else catalogue.levels[host.rank - 1]
