"""Score large clusters on other threads, so that small clusters never wait for them."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from forceagg.contract.settings import EngineSettings
from forceagg.fusion.clusters.scoring import Job, Outcome, new_engine

_SMALL, _LARGE = 64, 800
"""In focal elements. A job up to the first size is run inline, and one above the second is huge."""
_REST_PER_WORK = 9
_LONGEST_REST = 1.0
_CACHE_FRACTION = 0.25


class ScoringPool:
    """One thread for large clusters and one for huge ones, each with an engine of its own."""

    def __init__(self, settings: EngineSettings) -> None:
        self.engine = new_engine(settings, 1.0 - 2 * _CACHE_FRACTION)
        """The engine for the jobs that are run inline."""
        self._threads = [ThreadPoolExecutor(1, "scoring") for _ in range(2)]
        self._engines = [new_engine(settings, _CACHE_FRACTION) for _ in range(2)]
        self._last_small_at = 0.0
        self._rest_until = 0.0
        self._in_flight: dict[Future[Outcome], Job] = {}

    @property
    def busy(self) -> bool:
        return bool(self._in_flight)

    def offer(self, job: Job) -> bool:
        """False if the job is small, and the caller should run it."""
        if (size := job.size) <= _SMALL:
            self._last_small_at = time.monotonic()
            return False
        huge = size > _LARGE
        self._in_flight[self._threads[huge].submit(self._run, job, huge)] = job
        return True

    def finished(self) -> list[tuple[Job, Outcome]]:
        done = [future for future in self._in_flight if future.done()]
        return [(self._in_flight.pop(future), future.result()) for future in done]

    def cancel(self, is_unwanted: Callable[[Job], bool]) -> None:
        for future, job in list(self._in_flight.items()):
            if is_unwanted(job):
                future.cancel()
                del self._in_flight[future]

    def _run(self, job: Job, huge: bool) -> Outcome:
        """A huge job holds the GIL for long, so it rests while small clusters are being scored."""
        if huge and time.monotonic() - self._last_small_at < _LONGEST_REST:
            time.sleep(max(0.0, self._rest_until - time.monotonic()))
        started = time.monotonic()
        outcome = job.run(self._engines[huge], time.perf_counter)
        if huge:
            ended = time.monotonic()
            self._rest_until = ended + min(_LONGEST_REST, _REST_PER_WORK * (ended - started))
        return outcome
