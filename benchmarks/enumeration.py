"""The baseline for the engine: plain Python that walks every hypothesis.

It already uses the short forms of Eqs. 29 and 35 for interval counts. The literal equations
would look at 4,095 subsets of types for each hypothesis, and flatter the engine.
"""

from itertools import combinations, product


def enumerate_hypotheses(frame, members):
    """(fitness, mass) by template. Every stated count must be 1."""
    everything = (1 << frame.type_count) - 1
    options = [
        [
            ((0, everything) if counts < 0 else (1, types), mass)
            for (counts, types), mass in zip(*own[:2], strict=True)
        ]
        for own in members
    ]
    templates = [(own.slots, _views(own.slots, everything)) for own in frame.templates]
    fitness, mass = [0.0] * len(templates), [0.0] * len(templates)
    for hypothesis in product(*options):
        weight, stated = 1.0, {}
        for (low, types), share in hypothesis:
            weight *= share
            if low:
                stated[types] = stated.get(types, 0) + 1
        least, shares = sum(stated.values()), []
        for number, (slots, views) in enumerate(templates):
            typed = min(1.0, *(stated.get(1 << kind, 0) / count for kind, count in slots))
            fits = True
            for view, seats in views:
                inside = sum(count for types, count in stated.items() if types & view == types)
                if inside > seats:
                    fits = False
                    typed = min(typed, seats / inside) if seats else typed
            size = views[-1][1]
            score = (typed + min(len(members), size) / max(least, size)) / 2
            fitness[number] += weight * score
            shares.append(score * fits)
        if total := sum(shares):
            mass = [own + weight * share / total for own, share in zip(mass, shares, strict=True)]
    return fitness, mass


def _views(slots, everything):
    foreign = everything - sum(1 << kind for kind, _ in slots)
    parts = [part for size in range(len(slots) + 1) for part in combinations(slots, size)]
    return [(foreign + sum(1 << kind for kind, _ in own), sum(n for _, n in own)) for own in parts]
