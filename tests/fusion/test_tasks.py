"""Several tasks that pass events late and restart from their state, with no broker."""

import tomllib

import pytest

from forceagg import parse_catalogue
from forceagg.contract.settings import RetentionSettings
from forceagg.fusion.serde.keys import StateFormatError
from forceagg.fusion.task import Task
from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support.feeds import (
    EXAMPLE,
    START,
    busy_feed,
    encoded,
    membership,
    platoon,
    position_update,
    replayed,
    report,
    shuffled,
    tracker_row,
)
from tests.support.network import Network


@pytest.mark.parametrize("seed", range(25))
def test_late_events_and_restarts_give_the_results_of_replay(seed):
    feed = busy_feed(seed, 5, changes=25)
    assert Network(seed).play(shuffled(feed, seed), restarts=0.03) == replayed(feed)


def test_a_restart_alone_publishes_nothing():
    network = Network(1)
    network.play(busy_feed(1, 9))
    versions = dict(network.versions)
    network.restart_all(EXAMPLE)
    network.play([])
    assert network.versions == versions


def edited(change):
    data = tomllib.loads(EXAMPLE_CATALOGUE.read_text())
    change(data)
    return parse_catalogue(data)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["types"].reverse(),
        lambda data: data["levels"][0]["templates"].update({"tank-platoon": {"MBT": 3}}),
        lambda data: data["groups"].update(armour=["MBT", "IFV"]),
        lambda data: data["sources"].update(radar=0.1),
        lambda data: data["method"].update(selection="fitness", theta_max=2, context=False),
        lambda data: data["method"].update(context=False),
        lambda data: data["levels"][0].update(seen=0.5, priors={"tank-platoon": 9}),
        lambda data: data["sources"].update(radar={"repeats": "average"}),
        lambda data: data.update(affiliation="friend"),
        lambda data: data["levels"][0].update(name="Platoon"),
    ],
)
def test_after_a_change_of_catalogue_results_are_as_if_it_had_always_held(change):
    feed, network = busy_feed(2, 9), Network(2)
    network.play(feed)
    network.restart_all(edited(change))
    assert network.play([]) == replayed(feed, edited(change)) != replayed(feed)


def test_a_removed_level_dissolves_and_comes_back():
    feed, network = busy_feed(3, 9), Network(3)
    network.play(feed)
    network.restart_all(edited(lambda data: data.update(levels=data["levels"][:1], symbols={})))
    assert {key.split("/")[0] for key in network.play([])} == {"platoon"}
    network.restart_all(EXAMPLE)
    assert network.play([]) == replayed(feed)


def test_a_report_that_names_a_removed_type_is_kept_left_out_and_counted():
    wider, network = edited(lambda data: data["types"].append("UAV")), Network(4)
    extra = [report("a0", "UAV", report_id="x", time=START), report("u", "UAV", time=START)]
    feed = [*platoon("a"), membership("b", "u", time=START)]
    network.restart_all(wider)
    network.play(feed + extra)
    network.restart_all(EXAMPLE)
    assert (network.play([]), network.left_out()) == (replayed(feed), 2)
    network.restart_all(wider)
    assert (network.play([]), network.left_out()) == (replayed(feed + extra, wider), 0)


def test_a_lowered_limit_on_reports_applies_to_stored_ones():
    feed, network = busy_feed(5, 9), Network(5)
    network.play(feed)
    network.restart_all(EXAMPLE, max_reports=1)
    assert network.play([]) == replayed(feed, max_reports=1) != replayed(feed)


@pytest.mark.parametrize(
    "record",
    [
        (b'[2,"report"]', b"[]"),
        (b"text", b"[]"),
        (b'[1,"new"]', b"[]"),
        (b'[1,"versions"]', b"{"),
        (b'[5,"object","object","a"]', b"{}"),
        (b'[4,"object","object","a"]', b"[1]"),
        (b'[4,"page","a"]', b"[]"),
        (b'[1,"report","object","a","r"]', b"[]"),
    ],
)
def test_state_of_another_format_is_refused(record):
    with pytest.raises(StateFormatError, match="not of state format 1"):
        list(Task(EXAMPLE, RetentionSettings()).restore(dict([record])))


def test_a_company_follows_a_platoon_whose_move_was_held_at_a_restart():
    feed = [tracker_row("v", "a", time=START), membership("c", "a", level="company", time=START)]
    move, network = position_update("v", 58.1, 14, time=START + 1), Network(1, [(0,)])
    network.restart_all(EXAMPLE, interval=20)
    network.play(feed)
    network.play([position_update("v", 58.05, 14, time=START)])
    network.receive("reports", 0, None, encoded(move), budget=None)
    assert network.final["platoon/a"]["position"]["lat"] != 58.1, "it is held"
    network.restart(0)
    assert network.play([]) == replayed([*feed, move])
