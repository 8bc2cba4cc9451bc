"""The probability's model, written out literally: every reading, and every way to seat each object.

It shares no code with the package. A template maps a frozenset of types to (least, most) seats.
A member maps (counts, types), or None for theta, to its mass.
"""

from collections import Counter, defaultdict
from itertools import product
from math import exp, factorial, gamma, perm, prod


def weights_of(types, everything):
    return {own: 0.98 * (own in types) / len(types) + 0.02 / len(everything) for own in everything}


def loyal(weights, main):
    return 0.6 * weights[main] + 0.4 / len(weights)


def readings(members, everything):
    """For each member: (count, weights by type, weight of the reading)."""
    spread = []
    for member in members:
        largest = max((max(focal[0]) for focal in member if focal), default=1)
        stated = [(focal or (range(1, largest + 1), everything), member[focal]) for focal in member]
        spread.append(
            [(c, types, mass / len(counts)) for (counts, types), mass in stated for c in counts]
        )
    means = [sum(count * mass for count, _, mass in own) for own in spread]

    def reading(count, types, mass, others):
        weights = weights_of(types, everything)
        together = sum(loyal(weights, main) ** count for main in everything) / len(everything)
        return count, weights, mass / together / gamma(1 + count + others)

    return [
        [reading(*one, sum(means) - mean) for one in own]
        for own, mean in zip(spread, means, strict=True)
    ]


def stories(objects, template, seen, strays):
    """(weight, each object's slot or None) for every seating."""
    mean = strays * sum(least + most for least, most in template.values()) / 2

    def fill(slot, taken):
        sizes = range(template[slot][0], template[slot][1] + 1)
        ways = (
            perm(n, taken) * seen**taken * (1 - seen) ** (n - taken) for n in sizes if n >= taken
        )
        return sum(ways) / len(sizes)

    empty = exp(-mean) * prod(fill(slot, 0) for slot in template)
    for places in product([None, *template], repeat=len(objects)):
        taken = Counter(places)
        weight = exp(-mean) / (1 - empty) * prod(fill(slot, taken[slot]) for slot in template)
        for weights, slot in zip(objects, places, strict=True):
            weight *= sum(weights[own] for own in slot) / len(slot) if slot else mean / len(weights)
        yield weight, places


def posterior(members, everything, templates, priors, seen, strays, unknown):
    """The chance of each template and of None; and by member, objects by type and as "stray"."""
    posteriors, roles = defaultdict(float), [defaultdict(float) for _ in members]
    size = sum(a + b for own in templates.values() for a, b in own.values()) / 2 / len(templates)
    for choice in product(*readings(members, everything)):
        owners = [member for member, (count, _, _) in enumerate(choice) for _ in range(count)]
        objects, base = [choice[member][1] for member in owners], prod(own[2] for own in choice)
        for name, template in templates.items():
            prior = (1 - unknown) * priors[name] / sum(priors.values())
            for weight, places in stories(objects, template, seen, strays):
                posteriors[name] += (share := base * prior * weight)
                for member, weights, slot in zip(owners, objects, places, strict=True):
                    roles[member]["stray"] += share * (slot is None)
                    for own in slot or everything:
                        roles[member][own] += (
                            share * weights[own] / sum(map(weights.get, slot or everything))
                        )
        n = len(objects)
        sized = unknown * factorial(n) * size / ((size + n - 1) * (size + n)) / len(everything)
        for main in everything:
            posteriors[None] += (share := base * sized * prod(loyal(own, main) for own in objects))
            for member, weights in zip(owners, objects, strict=True):
                for own in everything:
                    drawn = 0.6 * (own == main) + 0.4 / len(everything)
                    roles[member][own] += share * drawn * weights[own] / loyal(weights, main)
    total = sum(posteriors.values())
    shares = [
        {key: value / (sum(own.values()) - own["stray"]) for key, value in own.items()}
        for own in roles
    ]
    return {name: chance / total for name, chance in posteriors.items()}, shares
