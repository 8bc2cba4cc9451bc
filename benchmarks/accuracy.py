"""How rightly units are named, on simulated forces. docs/probability.md gives the figures."""

import sys
import tomllib
from collections import Counter, defaultdict
from dataclasses import replace
from random import Random
from statistics import mean

from benchmarks.limit import Limit
from forceagg import parse_catalogue
from forceagg.catalogue.editing import with_fitted
from forceagg.contract.settings import EngineSettings
from forceagg.engine.probability.inference import infer
from forceagg.fusion.clusters.scoring import new_engine
from forceagg.simulation.evaluation import Evaluator, Tally
from forceagg.simulation.forces import evidence_of, simulated_units
from forceagg.simulation.learning import learn
from forceagg.simulation.sensors import Noise, Sensors
from forceagg.simulation.story import EXAMPLE_CATALOGUE

PLATOONS = EXAMPLE_CATALOGUE.read_text().partition('[[levels]]\nname = "company"')[0]
FORCE = f"""{PLATOONS}
[[levels]]
name = "company"
[levels.templates]
tank = {{ tank-platoon = 3 }}
mech = {{ mech-platoon = 3 }}
motor = {{ motor-platoon = 3, mortar-platoon = 1 }}
tank-team = {{ tank-platoon = 2, mech-platoon = 1 }}
mech-team = {{ mech-platoon = 2, combat-patrol = 1, anti-tank-platoon = 1 }}
scouts = {{ recon-platoon = 2, heavy-recon-platoon = 1 }}
guns = {{ gun-platoon = 2, supply-platoon = 1 }}
rockets = {{ rocket-platoon = 2, supply-platoon = 1 }}
air-defence = {{ air-defence-platoon = 3 }}
engineers = {{ engineer-platoon = 2, supply-platoon = 1 }}
staff = {{ headquarters = 1, supply-platoon = 2, recon-platoon = 1 }}
[[levels]]
name = "battalion"
[levels.templates]
armoured = {{ tank = 3, staff = 1 }}
mechanised = {{ mech = 3, staff = 1 }}
motorised = {{ motor = 3, guns = 1 }}
tank-heavy = {{ tank = 2, mech = 1, staff = 1 }}
mech-heavy = {{ mech = 2, tank = 1, staff = 1 }}
task-force = {{ tank-team = 2, mech-team = 2 }}
cavalry = {{ scouts = 2, tank-team = 1 }}
fires = {{ guns = 2, rockets = 1, staff = 1 }}
shield = {{ air-defence = 3, engineers = 1 }}
pioneer = {{ engineers = 2, motor = 1 }}
"""
CONDITIONS = [(0.03, 0.02), (0.1, 0.1), (0.3, 0.2)]
"""The share of members missed, and of units with a stray."""
SETTINGS = EngineSettings()


def catalogue_of(text, **changes):
    return parse_catalogue(tomllib.loads(text) | changes)


def force(catalogue, noise, count, rank=-1):
    tops = simulated_units(catalogue, Sensors(catalogue, noise), catalogue.levels[rank], count)
    return [node for top in tops for node in top.walk() if node.members]


def tallies(catalogue, units):
    evaluator, found = Evaluator(catalogue, new_engine(SETTINGS)), defaultdict(Tally)
    for unit in units:
        for rule, prediction in evaluator.predict(unit).items():
            found[unit.level.name, rule].add(unit, prediction)
    return found


def against_the_limit(miss_rate, stray_rate, battalions, seed):
    """By level: the rules' tallies, and the limit's shares first and named at 0.5 or more.

    The catalogue is fitted without labels on one force, and judged on another.
    """
    noise, plain = Noise(miss_rate=miss_rate, stray_rate=stray_rate, seed=seed), catalogue_of(FORCE)
    lessons = learn(plain, force(plain, noise, 300), SETTINGS.state_budget, lambda: None)
    fitted = catalogue_of(
        with_fitted(FORCE, {own.level.rank - 1: own.population for own in lessons})
    )
    units = force(fitted, noise.model_copy(update={"seed": seed + 1000}), battalions)
    found, limit = tallies(fitted, units), Limit(fitted, noise)
    priors = Counter(unit.truth for unit in units)
    for level in fitted.levels[1:]:
        predictions = [
            (unit.truth, *limit.predict(unit, priors)) for unit in units if unit.level is level
        ]
        first = mean(truth == best for truth, best, _ in predictions)
        named = mean(truth == best and chance >= 0.5 for truth, best, chance in predictions)
        yield (
            level,
            {rule: own for (name, rule), own in found.items() if name == level.name},
            first,
            named,
        )


def sensors(platoons, seed):
    """The tally of platoons for each kind of sensor, with nothing fitted."""

    def tally(sensor, times=1, **changes):
        catalogue = catalogue_of(PLATOONS, **changes)
        units = force(catalogue, Noise(sensor=sensor, seed=seed), platoons)
        for member in (member for unit in units for member in unit.members if times > 1):
            sources = [f"camera-{n}" for n in range(len(member.reports))]
            reports = [own for own in member.reports for _ in range(times)]
            named = [source for source in sources for _ in range(times)]
            member.evidence = evidence_of(catalogue, member.level, reports, named)
        return tallies(catalogue, units)["platoon", "probability"]

    cameras = {f"camera-{n}": {"repeats": "average"} for n in range(3)}
    return {
        "graded masses": tally("graded"),
        "softmax": tally("softmax"),
        "hard labels, reliability 0.9": tally("hard", method={"reliability": 0.9}),
        "each report 20 times, averaged": tally("graded", 20, sources=cameras),
        "hard labels, reliability 1": tally("hard"),
        "each report 20 times, independent": tally("graded", 20),
    }


def wrong_models(count, seed):
    """For platoons that break the model: how often each is named, and named at 0.9 or more."""
    catalogue, random = catalogue_of(PLATOONS), Random(seed)
    level, units = catalogue.levels[1], force(catalogue, Noise(seed=seed), count)

    def show(label, cases):
        predictions = [
            infer(population, [own.member_evidence(None) for own in members], SETTINGS.state_budget)
            for population, members, _ in cases
        ]
        shares = Counter()
        for (population, _, truths), prediction in zip(cases, predictions, strict=True):
            best = max(prediction.templates)
            right = population.templates[prediction.templates.index(best)].name in truths
            shares["unnamed" if best < 0.5 else "right" if right else "wrong"] += 1
            shares["wrong at 0.9"] += best >= 0.9 and not right
        print(
            f"{label:32}", {key: f"{own / len(cases):.1%}" for key, own in sorted(shares.items())}
        )

    whole = level.population
    pairs = zip(units, random.sample(units, len(units)), strict=True)
    show(
        "two merged (right: either)",
        [(whole, [*a.members, *b.members], {a.truth, b.truth}) for a, b in pairs],
    )
    halves = [(own, random.sample(own.members, (len(own.members) + 1) // 2)) for own in units]
    show("half of a split unit", [(whole, half, {own.truth}) for own, half in halves])
    without = {
        own.name: replace(whole, templates=tuple(t for t in whole.templates if t != own))
        for own in whole.templates
    }
    show("its template missing", [(without[own.truth], own.members, set()) for own in units])


def approximation(count, seed):
    """The largest error in any probability of each cluster, when no table is allowed."""
    large = {
        "tank": {"MBT": 31, "IFV": 4, "TRUCK": 5},
        "tank-heavy": {"MBT": 27, "IFV": 8, "TRUCK": 5},
        "mixed": {"MBT": 23, "IFV": 12, "TRUCK": 5},
    }
    forty = catalogue_of(PLATOONS, levels=[{"name": "battalion", "templates": large}])
    for label, catalogue in (("platoons", catalogue_of(PLATOONS)), ("units of 40 vehicles", forty)):
        errors = []
        for unit in force(catalogue, Noise(seed=seed), count):
            members = [member.member_evidence(None) for member in unit.members]
            exact, rough = (infer(unit.level.population, members, budget) for budget in (10**6, 0))
            assert exact.exact and not rough.exact
            pairs = zip(
                [*exact.templates, exact.unknown], [*rough.templates, rough.unknown], strict=True
            )
            errors.append(max(abs(one - other) for one, other in pairs))
        print(f"propagation, {label}: mean error {mean(errors):.4f}, largest {max(errors):.4f}")


def main(battalions=1000, seed=7):
    battalions, seed = int(battalions), int(seed)
    for condition in CONDITIONS:
        for level, rules, first, named in against_the_limit(*condition, battalions, seed):
            ours = rules["probability"]
            print(
                f"{1 - condition[0]:.0%} seen, {level.name:10}",
                *(f"{rule} {own.share('right'):.1%}" for rule, own in rules.items()),
                f"(limit {named:.1%}); first {ours.share('first'):.1%} (limit {first:.1%});",
                f"calibration {ours.calibration_error:.3f},",
                f"of mass {rules['weighted'].calibration_error:.2f};",
                f"fitted seen {level.population.seen}",
                flush=True,
            )
    for label, tally in sensors(3 * battalions, seed).items():
        right, error = tally.share("right"), tally.calibration_error
        print(f"{label:36} right {right:.1%}, calibration {error:.3f}")
    wrong_models(3 * battalions, seed)
    approximation(battalions, seed)


if __name__ == "__main__":
    main(*sys.argv[1:])
