"""Messages and progress on standard error, and results on standard output."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from traceback import format_exception

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from forceagg.contract.errors import InputError
from forceagg.contract.text import printable
from forceagg.contract.unexpected import UnexpectedError

_traced: set[type] = set()


def complain(text: object) -> None:
    print(printable(str(text)), file=sys.stderr)


def refuse(place: str, error: InputError) -> None:
    """Name a refused message. The first fault of each kind in forceagg itself gets its trace."""
    complain(f"{place}: {error}")
    if isinstance(error, UnexpectedError) and type(error.original) not in _traced:
        _traced.add(type(error.original))
        for line in "".join(format_exception(error.original)).splitlines():
            complain(line)


def warn(text: object) -> None:
    complain(f"warning: {text}")


def emit(line: bytes) -> None:
    sys.stdout.buffer.write(line + b"\n")


@contextmanager
def progress(
    label: str, total: int | None = None, show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts work done. In a pipe nothing is shown."""
    if not (show and sys.stderr.isatty()):
        yield lambda _: None
        return
    columns = (label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def warm_engine(cluster: bool = False, only_if_needed: bool = False) -> None:
    """Load the kernels. The first start after an install compiles them.

    With `only_if_needed`, that waits until the work turns out to be too much for plain Python.
    """
    from forceagg.engine.compiled import interpreter

    if only_if_needed and interpreter.is_on:
        interpreter.on_stop = lambda: warm_engine(cluster)
        return
    with progress("Loading the engine (it compiles once)"):
        from forceagg.engine.warmup import warm_up

        warm_up(everything=False)
        if cluster:
            from forceagg.clustering import warmup

            warmup.warm_up()
