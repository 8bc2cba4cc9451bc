"""The paper's equations, written out literally: every hypothesis, every subset of types.

It shares no code with the package. A focal element is (counts, types) as frozensets, or THETA.
It computes in whatever numbers it is given: fractions in the tests, floats in the benchmark.
"""

from collections import defaultdict
from fractions import Fraction
from itertools import combinations, product
from math import prod

THETA = None


def masses_of(propositions, everything, groups=None, reliability=1):
    """One report, as it stands in a message."""
    masses = defaultdict(Fraction)
    for own in propositions:
        count, names = own.get("count", 1), own.get("types", everything)
        names = [names] if isinstance(names, str) else names
        types = {kind for name in names for kind in (groups or {}).get(name, [name])}
        focal = frozenset(count if isinstance(count, list) else [count]), frozenset(types)
        masses[focal] += Fraction(str(own["mass"])) * Fraction(str(reliability))
    masses[THETA] = 1 - sum(masses.values())
    return {focal: mass for focal, mass in masses.items() if mass}


def precombine(reports):
    """Dempster's rule: (masses, conflict)."""
    combined = {THETA: Fraction(1)}
    for report in reports:
        meets = defaultdict(Fraction)
        for (left, left_mass), (right, right_mass) in product(combined.items(), report.items()):
            meet = left or right
            if left and right:
                meet = (left[0] & right[0], left[1] & right[1])
            if meet is THETA or all(meet):
                meets[meet] += left_mass * right_mass
        combined = meets
    total = sum(combined.values())
    return {focal: mass / total for focal, mass in combined.items()} or {THETA: 1}, 1 - total


def hypotheses(members):
    """Eq. 15."""
    for choice in product(*(member.items() for member in members)):
        yield [focal for focal, _ in choice], prod(mass for _, mass in choice)


def direct_sum(count_sets):
    """Eq. 17."""
    sums = {0}
    for counts in count_sets:
        sums = {total + count for total in sums for count in counts}
    return sums


def composition(members):
    """Eq. 16: {types: {counts: mass}}."""
    parts = {focal[1]: defaultdict(int) for member in members for focal in member if focal}
    for hypothesis, mass in hypotheses(members):
        for types, part in parts.items():
            counts = direct_sum(focal[0] for focal in hypothesis if focal and focal[1] == types)
            part[frozenset(counts)] += mass
    return parts


def supported(hypothesis, view):
    """SC, Eq. 33."""
    return direct_sum(counts for counts, types in hypothesis if types <= view)


def view_fitness(counts, template, view, number=Fraction):
    """Eq. 30, with ST of Eq. 32."""
    asked = sum(count for kind, count in template.items() if kind in view)
    if not asked:
        return number(1)
    return max(number(min(count, asked)) / max(count, asked) for count in counts)


def fits(hypothesis, template):
    """Seat each group's smallest count, one object at a time, trying every slot."""
    waiting = [types for counts, types in hypothesis for _ in range(min(counts))]

    def seat(position, free):
        return position == len(waiting) or any(
            seat(position + 1, free | {kind: free[kind] - 1})
            for kind in waiting[position]
            if free.get(kind)
        )

    return len(waiting) <= sum(template.values()) and seat(0, template)


def subsets(types):
    return [frozenset(own) for n in range(1, len(types) + 1) for own in combinations(types, n)]


def score(members, types, templates, theta_max=None, number=Fraction):
    """Eqs. 27 and 35: (fitness by template, mass by template, unexplained mass)."""
    if theta_max is None:
        theta_max = max((max(own[0]) for member in members for own in member if own), default=1)
    everything, views = frozenset(types), subsets(types)
    theta = (range(theta_max + 1), everything)
    fitness, mass, unexplained = dict.fromkeys(templates, 0), dict.fromkeys(templates, 0), 0
    for hypothesis, weight in hypotheses(members):
        hypothesis = [focal or theta for focal in hypothesis]
        counts = {view: supported(hypothesis, view) for view in views}
        shares = {}
        for name, template in templates.items():
            by_view = {own: view_fitness(counts[own], template, own, number) for own in views}
            both = (min(by_view.values()) + by_view[everything]) / 2  # Eqs. 28, 29 and 31
            fitness[name] += weight * both
            shares[name] = both * fits(hypothesis, template)
        total = sum(shares.values())
        unexplained += weight * (not total)
        for name, share in shares.items():
            mass[name] += weight * share / (total or 1)
    return fitness, mass, unexplained


def winners(fitness, mass, weighted):
    """Fig. 2: one template if classified, several if ambiguous, none if unclassified."""
    merits = {own: (fitness[own] * (mass[own] if weighted else 1), mass[own]) for own in fitness}
    best = max(merits.values())
    return [name for name, merit in merits.items() if merit == best and mass[name]]


def force(catalogue, messages):
    """{key: (winners, fitness, mass)} for a feed in time order, with no revisions or rosters."""
    reports, homes = defaultdict(dict), {}
    levels = ["object", *(level["name"] for level in catalogue["levels"])]
    for message in messages:
        if "cluster_id" in message:
            level = message.get("level", levels[1])
            below = message.get("object_level", levels[levels.index(level) - 1])
            homes[below, message["object_id"]] = level, message["cluster_id"]
            continue
        own = reports[message.get("object_level", "object"), message["object_id"]]
        own.pop(message["report_id"], None)
        if not message.get("retracted"):
            own[message["report_id"]] = masses_of(message["propositions"], None)
    types, results = list(catalogue["types"]), {}
    weighted = catalogue.get("method", {}).get("selection") == "weighted"
    for level in catalogue["levels"]:
        clusters = defaultdict(list)
        for subject, home in homes.items():
            if home[0] == level["name"] and home[1] is not None and reports[subject]:
                clusters[home].append(precombine(reports[subject].values())[0])
        for unit, members in clusters.items():
            fitness, mass, _ = score(members, types, level["templates"])
            best = winners(fitness, mass, weighted)
            results["/".join(unit)] = best, fitness, mass
            shown = sum(mass[name] for name in best)
            report = {(frozenset([1]), frozenset(best)): shown, THETA: 1 - shown}
            reports[unit][object()] = {focal: own for focal, own in report.items() if own}
        types += level["templates"]
    return results
