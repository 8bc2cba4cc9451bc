"""Put the subcommands together, and turn errors into messages."""

import sys
from typing import Annotated

import typer

from forceagg import __version__
from forceagg.catalogue.errors import CatalogueError
from forceagg.cli.commands import (
    check,
    cluster,
    cot,
    demo,
    evaluate,
    examples,
    fit,
    replay,
    run,
    schema,
    send,
    view,
    watch,
)
from forceagg.cli.options import with_settings
from forceagg.cli.printing.terminal import complain
from forceagg.contract.errors import InputError, SetupError
from forceagg.processes.signals import leave

COMMANDS = (
    demo.demo,
    run.run,
    cluster.cluster,
    replay.replay,
    view.view,
    watch.watch,
    cot.cot,
    send.send,
    check.check,
    fit.fit,
    evaluate.evaluate,
    schema.schema,
    examples.examples,
)

application = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in COMMANDS:
    application.command(
        epilog="Each option is also a variable: --some-name is FORCEAGG_SOME_NAME."
    )(with_settings(_command))


@application.callback(invoke_without_command=True)
def _forceagg(
    version: Annotated[bool, typer.Option("--version", help="Print it.")] = False,
) -> None:
    """Turn uncertain sightings into recognised units, by evidential force aggregation."""
    if version:
        print(f"forceagg {__version__}")
        raise typer.Exit


def main() -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        application(prog_name="forceagg")
    except (InputError, SetupError) as error:
        for one in error.errors if isinstance(error, CatalogueError) else [error]:
            complain(f"forceagg: {one}")
        leave(2)
