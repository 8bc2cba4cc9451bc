"""Divide an instance's time between combining reports and scoring clusters."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from forceagg.fusion.changes import Changes
from forceagg.fusion.clusters.scoring import Job, Outcome, run_all
from forceagg.fusion.router import Router
from forceagg.fusion.task import TaskSet

if TYPE_CHECKING:
    from forceagg.engine.scoring import Engine

_OBJECTS_PER_TURN = 16
_CLUSTERS_PER_TURN = 8
_TURNS_PER_EARLY_SCORING = 4
"""While objects wait, a cluster is likely to change again, so few clusters are scored."""
_MAX_RESULT_BYTES = 4 << 20
"""For one task. Work on a budget stops here, so that a transaction stays small."""


class Scheduler:
    """Runs the tasks' deferred work. The caller ingests, calls `work`, and commits `collect`.

    `timer` gives seconds, for budgets and metrics. `offload` is offered each job. If it returns
    true, the caller must run the job and pass its outcome to `finish`.
    """

    def __init__(
        self,
        tasks: TaskSet,
        router: Router,
        engine: "Engine",
        timer: Callable[[], float] = float,
        offload: Callable[[Job], bool] = lambda _: False,
    ) -> None:
        self._tasks = tasks
        self._router = router
        self._engine = engine
        self._timer = timer
        self._offload = offload
        self._turns = 0
        # What is left of the present round.
        self._object_turns = 0
        self._scoring_turns = 0

    @property
    def busy(self) -> bool:
        """Whether `work` has something to do even with no new input."""
        return any(task.has_work(self._tasks.now) for task in self._tasks)

    @property
    def full(self) -> bool:
        """Whether so many results are waiting that it is time to `collect`."""
        return any(task.changes.result_bytes > _MAX_RESULT_BYTES for task in self._tasks)

    @property
    def next_release(self) -> int | None:
        """When the publish interval of the first held cluster ends."""
        times = (task.clusters.releases.next_time for task in self._tasks)
        return min((time for time in times if time is not None), default=None)

    def work(self, budget: float | None = None) -> None:
        """Work until nothing is left, or for about `budget` seconds."""
        self._router.flush()
        if budget is None:
            # Objects go first, so that no cluster is scored on evidence about to change.
            while self._update_objects() or self._score(_CLUSTERS_PER_TURN):
                pass
            return
        deadline = self._timer() + budget
        while self._take_turn() and self._timer() <= deadline and not self.full:
            pass

    def postpone_scoring(self) -> None:
        """Start the round again, because a backlog is about to change the clusters anyway."""
        self._object_turns = 0
        self._scoring_turns = 0

    def _take_turn(self) -> bool:
        """False if nothing was left to do.

        A round combines the objects that waited at its start, and then scores the clusters that
        have changed. So input that never lets the objects run out cannot starve the clusters.
        """
        if self._scoring_turns:
            self._scoring_turns -= 1
            self._refresh_members()
            self._score(_CLUSTERS_PER_TURN)
            return True
        if not self._object_turns:
            waiting = max((task.objects.pending for task in self._tasks), default=0)
            self._object_turns = 1 + waiting // _OBJECTS_PER_TURN
        objects_wait = self._update_objects()
        self._object_turns = self._object_turns - 1 if objects_wait else 0
        self._turns += 1
        if self._object_turns:
            if self._turns % _TURNS_PER_EARLY_SCORING == 0:
                self._score(1)
            return True
        changed = max((task.clusters.dirty for task in self._tasks), default=0)
        self._scoring_turns = changed // _CLUSTERS_PER_TURN
        return self._score(_CLUSTERS_PER_TURN) or objects_wait

    def expire(self) -> None:
        """Fire the timers that are due, and do only the work that later timers depend on.

        An assignment expires once its object has had no evidence for long, and a unit has evidence
        while its cluster has members. So a cluster is scored here only when it begins or ends.
        """
        self._router.flush()
        while self._update_objects() or self._run(self._first_and_last_jobs()):
            pass

    def _first_and_last_jobs(self) -> list[Job | None]:
        forget, now = self._engine.forget, self._tasks.now
        return [job for one in self._tasks for job in one.clusters.first_and_last_jobs(forget, now)]

    def finish(self, job: Job, outcome: Outcome) -> None:
        task = self._tasks.by_number[self._tasks.owner_of(job.cluster_id)]
        task.changes.engine_runs.append(outcome.run)
        task.clusters.finish_job(job, outcome.draft, self._tasks.now)

    def collect(self) -> dict[int, Changes]:
        """Each task's changes. Moves are published only now, so that a burst costs one record."""
        self._router.flush()
        while any(task.clusters.publish_moves(self._tasks.now) for task in self._tasks):
            self._router.flush()
        return {task.number: task.collect() for task in self._tasks}

    def _update_objects(self) -> bool:
        """One turn for each task. False if no object is left waiting."""
        waiting = [task.update_objects(self._tasks.now, _OBJECTS_PER_TURN) for task in self._tasks]
        self._router.flush()
        return any(waiting)

    def _refresh_members(self) -> None:
        """Let the next clusters be scored on all that their local members have received."""
        tasks = self._tasks
        for task in tasks:
            for identity in task.clusters.next_members(_CLUSTERS_PER_TURN):
                if owner := tasks.by_number.get(tasks.owner_of(identity[1])):
                    owner.objects.update_if_waiting(identity)
        self._router.flush()

    def _score(self, limit: int) -> bool:
        """Score up to `limit` clusters of each task. False if none was waiting."""
        taken = [
            task.clusters.next_job(self._engine.forget, self._tasks.now)
            for task in self._tasks
            for _ in range(min(limit, task.clusters.pending))
            if task.can_score
        ]
        return self._run(taken)

    def _run(self, taken: list[Job | None]) -> bool:
        jobs = [job for job in taken if job and not self._offload(job)]
        for job, outcome in zip(jobs, run_all(jobs, self._engine, self._timer), strict=True):
            self.finish(job, outcome)
        self._router.flush()
        return bool(taken)
