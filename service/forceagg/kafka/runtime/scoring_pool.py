"""Score large clusters on other threads, so that the small ones never wait for them."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

from forceagg.contract.settings import EngineSettings
from forceagg.fusion.clusters.scoring import Job, Outcome, new_engine

_SMALL, _LARGE = 64, 800
"""In focal elements. Up to the first, a job is done in place."""
_REST_PER_WORK = 9
_LONGEST_REST = 1.0
_CACHE_SHARE = 0.25


class ScoringPool:
    """One thread for large clusters and one for huge ones, each with an engine of its own."""

    def __init__(self, settings: EngineSettings) -> None:
        self.engine = new_engine(settings, 1.0 - 2 * _CACHE_SHARE)
        """For the jobs that stay in place."""
        self._threads = [ThreadPoolExecutor(1, "scoring") for _ in range(2)]
        self._engines = [new_engine(settings, _CACHE_SHARE) for _ in range(2)]
        self._small_at = self._rested_at = 0.0
        self.out: list[tuple[Job, Future[Outcome]]] = []

    def offer(self, job: Job) -> bool:
        if (size := job.size) <= _SMALL:
            self._small_at = time.monotonic()
            return False
        huge = size > _LARGE
        self.out.append((job, self._threads[huge].submit(self._run, job, huge)))
        return True

    def _run(self, job: Job, huge: bool) -> Outcome:
        """While small clusters are at work, the huge ones rest between jobs."""
        if huge and time.monotonic() - self._small_at < _LONGEST_REST:
            time.sleep(max(0.0, self._rested_at - time.monotonic()))
        started = time.monotonic()
        outcome = job.run(self._engines[huge], time.perf_counter)
        if huge:
            ended = time.monotonic()
            self._rested_at = ended + min(_LONGEST_REST, _REST_PER_WORK * (ended - started))
        return outcome

    def finished(self) -> list[tuple[Job, Outcome]]:
        waiting, self.out, done = self.out, [], []
        for job, future in waiting:
            if future.done():
                done.append((job, future.result()))
            else:
                self.out.append((job, future))
        return done

    def drop(self, jobs: list[Job]) -> None:
        """Forget jobs whose partition is no longer held."""
        gone = set(map(id, jobs))
        for job, future in self.out:
            if id(job) in gone:
                future.cancel()
        self.out = [(job, future) for job, future in self.out if id(job) not in gone]
