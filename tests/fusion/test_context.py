"""Evidence flows down the hierarchy, and from reports on a unit itself."""

from functools import cache
from itertools import product
from math import factorial, prod
from random import Random

import pytest
from pytest import approx

from forceagg import InputError, parse_catalogue
from tests.support.feeds import (
    START,
    Player,
    assignment,
    busy_feed,
    membership,
    record_scorings,
    replayed,
    report,
    retraction,
    shuffled,
)
from tests.support.matchings import loyal, stories, weights_of
from tests.support.network import Network

TYPES, SEEN, STRAYS, UNKNOWN = ["A", "B", "C"], 0.8, 0.1, 0.05
LEVELS = {
    "platoon": {"aa": {"A": 2}, "bb": {"B": 2}, "ac": {"A": 1, "C": 1}},
    "company": {"x": {"aa": 2}, "y": {"bb": 1, "ac": 1}},
    "battalion": {"top": {"x": 2}, "mixed": {"x": 1, "y": 1}},
}


def catalogue_of(**method):
    shared = {"seen": SEEN, "strays": STRAYS, "unknown": UNKNOWN}
    levels = [{"name": name, "templates": own, **shared} for name, own in LEVELS.items()]
    method = {"selection": "probability", "context": True} | method
    return parse_catalogue(
        {"types": TYPES, "method": method, "levels": levels, "sources": {"rumour": 0.05}}
    )


SMALL = catalogue_of()


def likelihoods(level, kinds, members):
    """Of each template, and of None. A member is a weight for each of `kinds`."""
    found = {}
    for name, slots in LEVELS[level].items():
        template = {frozenset([kind]): (count, count) for kind, count in slots.items()}
        found[name] = sum(weight for weight, _ in stories(members, template, SEEN, STRAYS))
    n, size = len(members), sum(sum(own.values()) for own in LEVELS[level].values()) / len(found)
    alike = sum(prod(loyal(own, main) for own in members) for main in kinds) / len(kinds)
    return found | {None: alike * factorial(n) * size / ((size + n - 1) * (size + n))}


def enumerated(platoons, reported):
    """The chances of platoon 0 and company 0, summed over what every unit is meant to be.

    Two platoons make a company. A unit that is meant to be of a template is so, or is unknown.
    """

    @cache
    def given(level, below, kinds):
        members = [weights_of([kind], list(LEVELS[below])) for kind in kinds]
        return likelihoods(level, list(LEVELS[below]), members)

    def either(found, meant):
        return {meant: (1 - UNKNOWN) * found[meant], None: UNKNOWN * found[None]}

    own = [likelihoods("platoon", TYPES, members) for members in platoons]
    platoon, company = dict.fromkeys(own[0], 0.0), dict.fromkeys([*LEVELS["company"], None], 0.0)
    for low, high in product(
        product(LEVELS["platoon"], repeat=4), product(LEVELS["company"], repeat=2)
    ):
        top = given("battalion", "company", high)
        ways = [either(found, meant) for found, meant in zip(own, low, strict=True)]
        ways += [
            either(given("company", "platoon", low[2 * n : 2 * n + 2]), high[n]) for n in (0, 1)
        ]
        weight = prod(sum(way.values()) for way in ways)
        weight *= sum(sum(either(top, meant).values()) for meant in LEVELS["battalion"])
        for total, way in ((platoon, ways[0]), (company, ways[4])):
            for name, part in way.items():
                total[name] += weight * part / sum(way.values())
    if reported:
        platoon = {name: one * (0.6 * (name == "bb") + 0.4 / 3) for name, one in platoon.items()}
    return [
        {name: one / sum(total.values()) for name, one in total.items()}
        for total in (platoon, company)
    ]


def chances(record):
    ranked = {own["template"]: own["probability"] for own in record["ranking"]}
    return ranked | {None: record["unknown_probability"]}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("fewest", "weakest"), [(1, 0.3), (3, 0.95)], ids=["vague", "clear"])
def test_the_probabilities_agree_with_an_enumeration_of_the_whole_tree(seed, fewest, weakest):
    """Clear evidence leaves some templates with very small shares, which must go upwards too."""
    random, feed, platoons = Random(seed), [], []
    for unit in range(4):
        platoons.append([])
        for vehicle in range(random.randint(fewest, fewest + 2)):
            kind, mass = random.choice(TYPES), random.uniform(weakest, 1)
            feed.append(report(f"v{unit}{vehicle}", kind, mass, cluster_id=f"p{unit}"))
            sure, blind = weights_of([kind], TYPES), weights_of(TYPES, TYPES)
            platoons[-1].append({own: mass * sure[own] + (1 - mass) * blind[own] for own in TYPES})
        feed.append(assignment(f"p{unit}", f"c{unit // 2}", level="company"))
    feed.append(membership("b", ["c0", "c1"], level="battalion"))
    platoon, company = enumerated(platoons, reported=False)
    final = replayed(feed, SMALL)
    assert chances(final["platoon/p0"]) == approx(platoon, abs=1e-6)
    assert chances(final["company/c0"]) == approx(company, abs=1e-6)
    final = replayed([*feed, report("p0", "bb", 0.6, object_level="platoon")], SMALL)
    assert chances(final["platoon/p0"]) == approx(enumerated(platoons, True)[0], abs=1e-6)


def unit(name, labels, mass=0.9):
    return [report(f"{name}{n}", own, mass, cluster_id=name) for n, own in enumerate(labels)]


DOUBTFUL = [*unit("p", "A"), *unit("q", "BB")]
COMPANY = membership("c", "pq", level="company")


def test_a_parent_renames_a_member_until_it_leaves_and_the_record_says_why():
    player = Player(SMALL)
    alone = dict(player.play(*DOUBTFUL)["platoon/p"])
    record = player.play(COMPANY)["platoon/p"]
    assert (alone["template"], record["template"]) == ("aa", "ac")
    assert record["context"] == alone["context"] | {
        "parent": {"level": "company", "cluster_id": "c", "cluster_probability": None},
        "changed_by": ["parent"],
    }
    assert {own["template"]: own["own_probability"] for own in record["ranking"]} == {
        own["template"]: own["probability"] for own in alone["ranking"]
    }
    for leaving in (membership("c", "q", level="company"), assignment("p", None, level="company")):
        assert player.play(COMPANY, leaving)["platoon/p"] == alone


def test_very_small_shares_stay_out_of_the_papers_numbers_and_the_members_evidence():
    feed = [*unit("p", "AAA", 1), *unit("q", "BBB", 1), COMPANY]
    final, plain = replayed(feed, SMALL), replayed(feed, catalogue_of(context=False))
    assert any(1e-6 < own["probability"] < 0.001 for own in plain["platoon/q"]["ranking"])

    def figures(record):
        scores = {own["template"]: (own["fitness"], own["mass"]) for own in record["ranking"]}
        return scores, [(own["evidence"], own["ignorance"]) for own in record["members"]]

    assert figures(final["company/c"]) == figures(plain["company/c"])


def test_a_doubtful_cluster_passes_down_less():
    def chance(**fields):
        return chances(replayed([*DOUBTFUL, COMPANY | fields], SMALL)["platoon/p"])["ac"]

    none, whole = chances(replayed(DOUBTFUL, SMALL)["platoon/p"])["ac"], chance()
    assert chance(cluster_probability=0.3) == approx(0.3 * whole + 0.7 * none)
    assert chance(cluster_probability=0) == approx(none)


def test_a_direct_report_renames_by_its_reliability_until_it_is_retracted():
    player = Player(SMALL)
    before = dict(player.play(*unit("p", "AA", 1))["platoon/p"])
    correction = report("p", "bb", 1, object_level="platoon")
    assert player.play(correction | {"source": "rumour"})["platoon/p"]["template"] == "aa"
    record = player.play(correction)["platoon/p"]
    assert (record["template"], record["context"]["own_template"]) == ("bb", "aa")
    assert (record["context"]["changed_by"], record["context"]["reports"]) == (["reports"], 1)
    assert player.play(retraction("p", object_level="platoon"))["platoon/p"] == before


def test_an_expired_direct_report_gives_the_name_back():
    player = Player(SMALL, expire_after="100s")
    early = report("p", "bb", 1, object_level="platoon", time=START)
    vehicles = [own | {"time": START + 60} for own in unit("p", "AA")]
    assert player.play(early, *vehicles)["platoon/p"]["template"] == "bb"
    later = [own | {"time": START + 120} for own in unit("q", "AA")]
    assert player.play(*later)["platoon/p"]["template"] == "aa"


def test_a_change_settles_in_one_pass_up_and_one_down(monkeypatch):
    player = Player(SMALL)
    player.play(*DOUBTFUL, *unit("r", "AA"), COMPANY, membership("d", "r", level="company"))
    player.play(membership("b", "cd", level="battalion"))
    scored = record_scorings(monkeypatch)
    player.play(report("q0", "C", 0.9))
    assert [name for _, name in scored[:3]] == ["q", "c", "b"]
    assert max(map(scored.count, scored)) <= 2
    assert player.replay.settle() == []


@pytest.mark.parametrize("seed", range(6))
def test_doubtful_parents_give_the_results_of_replay_in_any_order_and_through_restarts(seed):
    """test_tasks.py does the same for certain ones: the example catalogue has context on."""
    random = Random(seed)
    feed = [
        own | {"cluster_probability": random.random()} if "members" in own else own
        for own in busy_feed(seed, 5, changes=25)
    ]
    expected = replayed(feed)
    assert any(record["context"]["parent"] for record in expected.values())
    assert Network(seed).play(shuffled(feed, seed), restarts=0.05) == expected


def test_without_context_a_record_has_none_and_other_rules_refuse_it():
    record = replayed([*DOUBTFUL, COMPANY], catalogue_of(context=False))["platoon/p"]
    assert (record["template"], "context" in record) == ("aa", False)
    assert "own_probability" not in record["ranking"][0]
    with pytest.raises(InputError, match=r'method.context: needs selection = "probability"'):
        catalogue_of(selection="fitness")


@pytest.mark.parametrize(("source", "name"), [("analyst", "bb"), ("rumour", "aa")])
def test_a_report_is_sure_only_if_its_source_is_too(source, name):
    feed = [report(own, "A", 0.99, cluster_id="p") for own in "12"]
    feed.append(report("p", "bb", 1, object_level="platoon", source=source))
    assert replayed(feed, SMALL)["platoon/p"]["template"] == name
