"""The scoring of one cluster. It reads only a snapshot, so it can run on any thread."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.settings import EngineSettings
from forceagg.engine.evidence.masses import Witness
from forceagg.engine.selection import decide
from forceagg.fusion import records
from forceagg.fusion.events import Identity, Scoring
from forceagg.fusion.records import Draft, Seat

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
    seats: dict[str, Seat]
    cause: int = 0

    @property
    def identity(self) -> Identity:
        return self.level.key, self.cluster_id

    @property
    def size(self) -> int:
        """Its members' focal elements, which is what its cost grows with."""
        return sum([len(seat.evidence.focals) for seat in self.seats.values()])

    def run(self, engine: "Engine", timer: Callable[[], float] = float) -> Outcome:
        catalogue, level, seats = self.catalogue, self.level, self.seats
        homes = {seat.level: home_of(catalogue, level, seat.level) for seat in seats.values()}
        # Units come before plain objects, so that a cut list still shows the hierarchy.
        names = sorted(seats)
        if len(homes) > 1:
            names.sort(key=lambda name: -homes[seats[name].level].rank)
        ordered = [seats[name] for name in names]
        witnesses = [Witness(seat.evidence, homes[seat.level].kinds) for seat in ordered]
        started = timer()
        members = {name: seat.evidence for name, seat in seats.items()}
        scores = engine.score(level.frame, members, self.identity)
        chances = engine.infer(level.population, witnesses)
        seconds = timer() - started
        verdict = decide(catalogue.method, scores, chances)
        draft = records.draft(catalogue, level, self.cluster_id, ordered, scores, chances, verdict)
        return Outcome(draft, Scoring(scores.sampled, seconds, max(chances.templates)))


def home_of(catalogue: Catalogue, host: Level, object_level: str) -> Level:
    """A member's level; or the one below `host`, until a changed catalogue has unseated it."""
    home = catalogue.by_key.get(object_level)
    return home if home and home.rank < host.rank else catalogue.levels[host.rank - 1]
