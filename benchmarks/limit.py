"""The Bayes limit: the best that a unit's members allow, to one who knows the simulator."""

from collections import defaultdict
from functools import cache
from math import prod


class Limit:
    def __init__(self, catalogue, noise):
        self._catalogue, self._noise = catalogue, noise
        self._slots = {
            template.name: [(catalogue.names[kind], count) for kind, count in template.slots]
            for level in catalogue.levels
            for template in level.frame.templates
        }
        self._kinds = {level: catalogue.names_of(level.kinds) for level in catalogue.levels}
        self._below = {
            name: self._kinds[catalogue.levels[level.rank - 1]]
            for level in catalogue.levels[1:]
            for name in self._kinds[level]
        }
        self._unseen, self.likelihoods = cache(self._unseen), cache(self.likelihoods)

    def _unseen(self, kind):
        """The chance that nothing at all is seen of one."""
        return self._sum(kind, []) if kind in self._slots else 0.0

    def likelihoods(self, node):
        """The chance of all that was seen of it, for each kind that it could be."""
        kinds = self._kinds[node.level]
        if node.members:
            members = [self.likelihoods(member) for member in node.members]
            return {kind: self._sum(kind, members) for kind in kinds}
        wrong = self._noise.wrong_label_rate
        labels = [report[0]["types"][0] for report in node.reports]
        return {
            kind: prod(1 - wrong if label == kind else wrong / (len(kinds) - 1) for label in labels)
            for kind in kinds
        }

    def _sum(self, template, members):
        seen, stray, below = (
            1 - self._noise.miss_rate,
            self._noise.stray_rate,
            self._below[template],
        )
        slots = self._slots[template]
        states = {(tuple(count for _, count in slots), False): 1.0}
        for member in members:
            grown, astray = (
                defaultdict(float),
                sum(member.get(kind, 0) for kind in below) / len(below),
            )
            for (free, strayed), weight in states.items():
                if not strayed:
                    grown[free, True] += weight * stray * astray
                for at, (kind, _) in enumerate(slots):
                    if free[at]:
                        fewer = (*free[:at], free[at] - 1, *free[at + 1 :])
                        grown[fewer, strayed] += weight * free[at] * seen * member.get(kind, 0)
            states = grown
        no_stray = 1 - stray + stray * sum(map(self._unseen, below)) / len(below)
        missed = [1 - seen + seen * self._unseen(kind) for kind, _ in slots]
        return sum(
            weight * (1 if strayed else no_stray) * prod(map(pow, missed, free))
            for (free, strayed), weight in states.items()
        )

    def predict(self, unit, priors):
        """The likeliest template, and its probability."""
        weights = {kind: priors[kind] * own for kind, own in self.likelihoods(unit).items()}
        best = max(weights, key=weights.get)
        return best, weights[best] / sum(weights.values())
