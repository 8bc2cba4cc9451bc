"""forceagg fit"""

import sys

import typer

from forceagg.catalogue.file import catalogue_from, read_bytes, toml_of
from forceagg.cli.feeding import play, sum_up
from forceagg.cli.options import CatalogueSettings, Feeds
from forceagg.cli.process import tune_interpreter
from forceagg.cli.terminal import complain, progress, warm_engine, warn
from forceagg.contract.settings import (
    ClusteringSettings,
    EngineSettings,
    InputSettings,
    RetentionSettings,
)
from forceagg.offline.replay import new_replay


def fit(
    feeds: Feeds,
    source: CatalogueSettings,
    inputs: InputSettings,
    retention: RetentionSettings,
    engine: EngineSettings,
    clustering: ClusteringSettings,
) -> None:
    """Learn each level's seen, strays and priors from a feed, and print the catalogue with them.

    The feed needs no labels. With --cluster it needs no clusters either, and each level's spacing
    is learnt too. Write the output to a new file, not over the old one.
    """
    content = read_bytes(source.catalogue)
    catalogue = catalogue_from(content, str(source.catalogue))
    warm_engine(clustering.cluster)
    tune_interpreter()
    from forceagg.catalogue.editing import with_fitted
    from forceagg.simulation.forces import units_of
    from forceagg.simulation.learning import learn

    player, fitted = new_replay(catalogue, inputs, retention, engine, clustering.cluster), {}
    refused = play(player, feeds)
    units = units_of(catalogue, player)
    sum_up(player)
    spacings = {level.rank - 1: metres for level, metres in player.spacings().items()}
    with progress("Fitting") as advance:
        for level_fit in learn(catalogue, units, engine.state_budget, lambda: advance(1)):
            name, population = level_fit.level.name, level_fit.population
            if level_fit.units:
                values = f"seen {population.seen}, strays {population.strays}"
                fitted[level_fit.level.rank - 1] = population
                if spacing := spacings.get(level_fit.level.rank - 1):
                    values += f", spacing {spacing:,.0f} m"
                complain(f"{name}: {level_fit.units} units, {values}")
            for warning in level_fit.warnings():
                warn(f"{name}: {warning}")
    if catalogue.method.is_papers:
        warn('these values name no unit until selection = "probability" is set under [method]')
    text, _ = toml_of(content)
    sys.stdout.buffer.write(with_fitted(text, fitted, spacings).encode())
    raise typer.Exit(int(refused))
