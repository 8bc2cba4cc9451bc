"""What context and discovery are worth, on simulated forces. Arguments: a part, and a seed.

`speed` needs a broker, and is a part of `make bench`. The others are parts of `make accuracy`.
"""

import sys
import tomllib
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import mean, median
from tempfile import TemporaryDirectory

from benchmarks import row
from benchmarks.accuracy import CONDITIONS, FORCE, PLATOONS, SETTINGS, catalogue_of, force
from benchmarks.load import backlog_seconds
from forceagg.catalogue.editing import with_fitted
from forceagg.engine.probability.discovery import discover
from forceagg.engine.probability.inference import infer_all
from forceagg.simulation.forces import simulated_units
from forceagg.simulation.learning import learn
from forceagg.simulation.sensors import Noise, Sensors
from forceagg.simulation.story import messages_of
from tests.support.broker import Broker
from tests.support.deployment import Deployment
from tests.support.feeds import replayed


def fitted_text(text, noise):
    plain = catalogue_of(text)
    lessons = learn(plain, force(plain, noise, 300), SETTINGS.state_budget, lambda: None)
    return with_fitted(text, {own.level.rank - 1: own.population for own in lessons})


def battalions(catalogue, noise, count):
    return list(simulated_units(catalogue, Sensors(catalogue, noise), catalogue.levels[-1], count))


def feed_of(tops):
    return [
        own
        for top in tops
        for unit in top.members
        for own in messages_of(unit, "battalion", top.name)
    ]


def judged(final, units):
    """From the records: how they fare with context, and by their own members alone."""
    outcomes, gaps = Counter(), defaultdict(float)
    for unit in units:
        record = final[f"{unit.level.name}/{unit.name}"]
        first, context = record["ranking"][0], record["context"]
        gaps[min(9, int(10 * first["probability"]))] += first["probability"] - (
            first["template"] == unit.truth
        )
        for prefix, fields in (("", record), ("own_", context)):
            name = fields[f"{prefix}template"]
            outcomes[f"{prefix}right"] += name == unit.truth
            is_wrong = name not in (None, unit.truth)
            outcomes[f"{prefix}wrong"] += is_wrong
            outcomes[f"{prefix}sure"] += is_wrong and fields[f"{prefix}probability"] >= 0.9
    shares = {key: f"{count / len(units):.1%}" for key, count in outcomes.items()}
    return (
        "right {right} ({own_right} alone), wrong {wrong} ({own_wrong}), "
        "wrong at 0.9 {sure} ({own_sure})".format(**shares)
        + f", calibration {sum(map(abs, gaps.values())) / len(units):.3f}, {len(units)} units"
    )


def on_level(tops, rank):
    return [unit for top in tops for unit in top.walk() if unit.level.rank == rank and unit.members]


def accuracy(seed):
    for miss_rate, stray_rate in CONDITIONS:
        noise = Noise(miss_rate=miss_rate, stray_rate=stray_rate, seed=seed)
        catalogue = catalogue_of(fitted_text(FORCE, noise))
        tops = battalions(catalogue, noise.model_copy(update={"seed": seed + 1000}), 300)
        final = replayed(feed_of(tops), catalogue)
        for level in catalogue.levels[1:3]:
            print(
                f"{1 - miss_rate:.0%} seen, {level.name}:",
                judged(final, on_level(tops, level.rank)),
            )


def wrong_models(seed):
    text, random = fitted_text(FORCE, Noise(seed=seed)), Random(seed)
    catalogue = catalogue_of(text)
    tops = battalions(catalogue, Noise(seed=seed + 1000), 300)
    hosts = random.sample([unit for unit in on_level(tops, 2) if len(unit.members) > 1], 400)
    moved = []
    for first, second in zip(hosts[::2], hosts[1::2], strict=True):
        moved.append(first.members.pop(random.randrange(len(first.members))))
        second.members.append(moved[-1])
    print("a platoon in the wrong company:", judged(replayed(feed_of(tops), catalogue), moved))
    tops, final, orphans = battalions(catalogue, Noise(seed=seed + 1000), 300), {}, []
    for template in catalogue.levels[2].population.templates:
        data = tomllib.loads(text)
        del data["levels"][2], data["levels"][1]["templates"][template.name]
        del data["levels"][1]["priors"][template.name]
        companies = [unit for unit in on_level(tops, 2) if unit.truth == template.name]
        orphans += [own for unit in companies for own in unit.members]
        feed = [
            message
            for unit in companies
            for own in unit.members
            for message in messages_of(own, "company", unit.name)
        ]
        final |= replayed(feed, catalogue_of("", **data))
    print("its company's template missing:", judged(final, orphans))


def discovery(seed):
    whole, random = catalogue_of(PLATOONS), Random(seed)
    templates = whole.levels[1].population.templates
    for miss_rate, stray_rate in CONDITIONS[1:]:
        for count in (0, 0, 1, 1, 3, 3, len(templates)):
            noise = Noise(miss_rate=miss_rate, stray_rate=stray_rate, seed=random.randrange(10**6))
            units = force(whole, noise, 1000)
            clusters = [[own.member_evidence(None) for own in unit.members] for unit in units]
            missing = random.sample(templates, count)
            kept = tuple(own for own in templates if own not in missing)
            population = replace(whole.levels[1].population, templates=kept)
            found = {
                own.make_up for own in discover(population, clusters, SETTINGS.state_budget, int)
            }
            wanted = {
                tuple(sorted((slot.types.bit_length() - 1, slot.most) for slot in own.slots))
                for own in missing
            }
            inferred = infer_all(population, clusters, SETTINGS.state_budget) if kept else []
            print(
                f"{1 - miss_rate:.0%} seen: found {len(found & wanted)} of {count},",
                f"invented {len(found - wanted)};",
                f"unexplained before {mean([own.unknown for own in inferred] or [1]):.3f}",
                flush=True,
            )


def speed(seed):
    feed = feed_of(battalions(catalogue_of(FORCE), Noise(seed=seed), 600))
    Random(seed).shuffle(feed)

    def seconds(servers, text):
        with Deployment(servers, "10s") as app, TemporaryDirectory() as folder:
            app.catalogue = Path(folder) / "catalogue.toml"
            app.catalogue.write_text(text)
            app.start().ready()
            return backlog_seconds(app, feed)

    with Broker(quick=False) as broker:
        broker.start()
        texts = FORCE, FORCE.replace("context = true", "")
        runs = [[seconds(broker.servers, text) for text in texts] for _ in range(3)]
    slow, quick = map(median, zip(*runs, strict=True))
    detail = f"{slow:.1f} s, {quick:.1f} s for {len(feed):,} messages"
    row("A backlog on three levels: with / without context", slow / quick, "<= 2", detail)


if __name__ == "__main__":
    parts = {own.__name__: own for own in (accuracy, wrong_models, discovery, speed)}
    parts[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 7)
