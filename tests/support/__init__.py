"""Tools that the tests and the benchmarks share."""

import random
import socket
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
FORCEAGG = [sys.executable, "-m", "forceagg"]


def free_port():
    """Below the range that the kernel hands out, so that it stays free across a restart."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def eventually(condition, timeout=90, explain=lambda: ""):
    """The first true value of `condition`. The patience only ends a test that would hang."""
    deadline, worked = time.monotonic() + timeout, time.thread_time()
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        # A costly condition is tried less often, to leave the processor to what it waits for.
        time.sleep(max(0.1, 2 * (time.thread_time() - worked)))
        worked = time.thread_time()
    return value
