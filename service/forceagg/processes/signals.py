"""Run a command's event loop until it ends, or a signal ends it."""

import asyncio
import gc
import os
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from threading import Timer
from typing import Any, NoReturn

_STOP_SECONDS = 8
"""Whatever hangs, the process ends this long after a signal. No commit depends on a clean stop."""


def tune_interpreter() -> None:
    # The event loop waits this long for the worker thread at each of its many system calls.
    sys.setswitchinterval(0.0005)
    # State is large and has no cycles, so frequent collections would only walk it in vain.
    gc.set_threshold(50_000, 20, 100)


def run_until_signal(work: Coroutine[Any, Any, None]) -> bool:
    """SIGINT and SIGTERM cancel `work`. False if they did."""

    async def guarded() -> bool:
        task = asyncio.ensure_future(work)

        def stop() -> None:
            if not task.cancelling():
                timer = Timer(_STOP_SECONDS, leave, [0])
                timer.daemon = True
                timer.start()
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            await task
        return not task.cancelled()

    try:
        from uvloop import new_event_loop
    except ImportError:
        return asyncio.run(guarded())
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(guarded())


async def run_together(*work: Coroutine[Any, Any, None]) -> None:
    """Run until one ends, then cancel the others and wait for them. Raises the first error."""
    tasks = [asyncio.create_task(one) for one in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()


def leave(status: int) -> NoReturn:
    """Exit without waiting for other threads, or for state to be freed object by object."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)


def on_hangup() -> asyncio.Event:
    """Set at each SIGHUP, where the system has one."""
    asked = asyncio.Event()
    if hasattr(signal, "SIGHUP"):
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)
    return asked
