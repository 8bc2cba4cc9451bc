"""Log when Kafka or the service goes, and when it returns. `view` and `cot` share this."""

import logging

from forceagg.picture.liveness import Liveness

log = logging.getLogger(__name__)


class StatusLog:
    def __init__(self) -> None:
        self.problem: str | None = "connecting to Kafka"
        self.liveness = Liveness("unknown", "looking for the service")
        self._has_failed = False
        self._logged_state: str | None = None

    def note_problem(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            log.warning("%s; waiting", problem)
            self._has_failed = True
        elif self.problem and not problem:
            log.info("connected to Kafka again" if self._has_failed else "connected to Kafka")
        self.problem = problem

    def note_liveness(self, liveness: Liveness) -> None:
        if liveness.state != self._logged_state:
            is_well = liveness.state in ("live", "quiet")
            log.log(logging.INFO if is_well else logging.WARNING, "%s", liveness.text)
        self._logged_state = liveness.state
        self.liveness = liveness
