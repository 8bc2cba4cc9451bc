"""forceagg check"""

from forceagg import load_catalogue
from forceagg.catalogue.errors import CatalogueError
from forceagg.catalogue.lookalikes import lookalikes
from forceagg.catalogue.model import ADVICE, Catalogue
from forceagg.cli.options import CatalogueSettings
from forceagg.cli.process import run_until_signal
from forceagg.cli.terminal import complain, warn
from forceagg.contract.errors import InputError
from forceagg.kafka.settings import ConnectionSettings, GroupSettings, ServiceTopicSettings
from forceagg.picture.symbols import is_drawable


def check(
    source: CatalogueSettings,
    brokers: ConnectionSettings,
    names: ServiceTopicSettings,
    group: GroupSettings,
) -> None:
    """Check a catalogue and, with --bootstrap-servers, the connection and topics.

    Nothing is created or changed. The exit status is 2 if anything must be mended.
    """
    catalogue = load_catalogue(source.catalogue)
    print(f"catalogue {catalogue.version}: {catalogue.levels[0].kinds.bit_count()} types")
    for level in catalogue.levels[1:]:
        print(f"level {level.name}: {len(level.population.templates)} templates")
    for warning in lookalikes(catalogue):
        warn(warning)
    if not catalogue.method.chosen:
        complain(f"advice: {ADVICE}")
    _check_symbols(catalogue, str(source.catalogue))
    if brokers.bootstrap_servers is None:
        return
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.check import check_setup

    async def inspect() -> None:
        layout = await check_setup(Connection(brokers), names.topics, group)
        counts = {name: topic.partitions for name, topic in layout.topics.items()}
        print(f"connected to Kafka at {brokers.bootstrap_servers}")
        for topic in names.topics:
            found = f"{counts[topic]} partitions" if topic in counts else "missing; run creates it"
            print(f"topic {topic}: {found}")

    run_until_signal(inspect())


def _check_symbols(catalogue: Catalogue, file: str) -> None:
    errors = [
        InputError(
            file,
            f"symbols.{catalogue.names[kind]}: set {icon.symbol_set} has no {icon.entity}",
        )
        for kind, icon in catalogue.icons.items()
        if not is_drawable(catalogue.symbols[kind])
    ]
    if errors:
        raise CatalogueError(errors)
