"""forceagg evaluate"""

from collections import Counter

from pydantic import Field

from forceagg import load_catalogue
from forceagg.cli.options import CatalogueSettings
from forceagg.cli.terminal import progress, warm_engine
from forceagg.contract.settings import EngineSettings, Settings
from forceagg.simulation.sensors import Noise, Sensors

_PAIRS_SHOWN = 5


class TrialSettings(Settings):
    """Trials"""

    units: int = Field(default=1000, ge=1)
    """How many units to simulate on each level."""


def evaluate(
    source: CatalogueSettings, options: TrialSettings, noise: Noise, engine: EngineSettings
) -> None:
    """Simulate units from a catalogue, and print how often each selection rule names them.

    The baseline, nearest, labels each member with one type and takes the closest template.
    """
    catalogue = load_catalogue(source.catalogue)
    warm_engine()
    from forceagg.fusion.partition import new_engine
    from forceagg.simulation.evaluation import RULES, trials

    sensors, scorer = Sensors(catalogue, noise), new_engine(engine)
    chosen = catalogue.selection.value
    for level in catalogue.levels[1:]:
        outcomes: Counter[tuple[str, str]] = Counter()
        confused: Counter[tuple[str, str]] = Counter()
        with progress(f"Level {level.rank}", options.units) as advance:
            for truth, named in trials(catalogue, level, sensors, scorer, options.units):
                for rule, name in named.items():
                    outcomes[
                        rule, "right" if name == truth else "wrong" if name else "unnamed"
                    ] += 1
                if named[chosen] != truth:
                    confused[truth, named[chosen] or "(ambiguous or unclassified)"] += 1
                advance(1)
        print(f"{level.name}: {options.units} units\n  rule        right    wrong  unnamed")
        for rule in RULES:
            shares = (outcomes[rule, own] / options.units for own in ("right", "wrong", "unnamed"))
            mark = "  (this catalogue's rule)" * (rule == chosen)
            print(f"  {rule:8}{''.join(f'{share:9.1%}' for share in shares)}{mark}")
        if confused:
            print(f"  most often confused, by {chosen}:")
        for (truth, name), count in confused.most_common(_PAIRS_SHOWN):
            print(f"  {count:6}  {truth} taken for {name}")
