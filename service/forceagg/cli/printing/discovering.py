"""forceagg fit --discover"""

import sys
import time
from collections.abc import Callable

import typer

from forceagg.catalogue.file import naming, toml_of
from forceagg.catalogue.model import Catalogue
from forceagg.cli.printing.feeding import play
from forceagg.cli.printing.terminal import complain, progress, warm_engine, warn
from forceagg.formats.files.feeds import Entry, batches_by_input
from forceagg.offline.replay import Replay
from forceagg.simulation.discovering import (
    ENOUGH_UNITS,
    FEWEST_UNITS,
    discover_levels,
    working_catalogue,
)
from forceagg.simulation.forces import Node, units_of


def with_discovered(
    content: bytes,
    name: str,
    entries: list[Entry],
    new_replay: Callable[..., Replay],
    cluster: bool,
    state_budget: int,
) -> bytes:
    """The catalogue with its new templates. If a level still has none, it prints that and exits."""
    with naming(name):
        text = toml_of(content)[0]
        working_catalogue(text)
    warm_engine(cluster)

    def units_under(catalogue: Catalogue) -> list[Node]:
        player = new_replay(catalogue, cluster=cluster)
        for batch in batches_by_input(entries):
            player.ingest([entry.content for entry in batch], time.time_ns() // 1000, batch[0].spec)
        return units_of(catalogue, player)

    empty = []
    with progress("Discovering") as advance:
        for level in discover_levels(text, units_under, cluster, state_budget, lambda: advance(1)):
            text = level.text
            complain(f"{level.name}: {len(level.added)} new templates in {level.units} units")
            for template, slots, comment in level.added:
                make_up = ", ".join(f"{number} {kind}" for kind, number in slots.items())
                complain(f"  {template}: {make_up}. {comment}")
            if level.units < ENOUGH_UNITS:
                what = "to look in" if level.units < FEWEST_UNITS else "to find rare templates in"
                cause = f"{level.units} units are too few {what}; give {ENOUGH_UNITS} or more"
                warn(f"{level.name}: the feed is too small: {cause}")
            if not level.has_templates:
                empty.append(level.name)
    if empty:
        play(new_replay(working_catalogue(text), cluster=cluster), [entries])
        complain(
            f"{empty[0]} still has no templates; add one, remove the level, or give more units"
        )
        sys.stdout.buffer.write(text.encode())
        raise typer.Exit(1)
    return text.encode()
