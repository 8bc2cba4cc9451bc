"""An analyst's questions, on the view of a file, by mouse and by keyboard."""

import re

import pytest
from playwright.sync_api import expect

from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support.browser import chromium_path
from tests.support.feeds import START, as_lines, membership, tracker_row
from tests.support.processes import Process

pytestmark = [
    pytest.mark.skipif(not chromium_path(), reason="needs Chromium"),
    pytest.mark.xdist_group("questions"),
]

DAY = 86_400


def vehicles(name, lat, lon, time, label="MBT", size=4):
    return [
        tracker_row(
            f"{name}{n}", name, label, lat + n / 2000, lon, time=START + time, report_id="r"
        )
        for n in range(size)
    ]


FEED = [
    *vehicles("old", 58.05, 14.0, -3 * DAY),
    *vehicles("ended", 58.1, 14.1, -3 * DAY),
    membership("ended", [], time=START),
    *vehicles("east", 58.0, 14.0, 0, "IFV", 3),
    *vehicles("east", 58.0, 14.0102, 60, size=3),
    tracker_row("east9", "east", "MBT", 14.0, 58.0, time=START + 60),
    *vehicles("vague", 58.03, 14.1, 60, "armour", 2),
    membership("co", ["east", "old"], level="company", time=START, cluster_probability=0.8),
    tracker_row("4711", None, "SAM", 58.02, 14.2, time=START + 60),
]


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    feed = tmp_path_factory.mktemp("feed") / "feed.jsonl"
    feed.write_text(as_lines(FEED[::-1]))
    with Process("view", "--catalogue", EXAMPLE_CATALOGUE, "--http-port", 0, feed) as view:
        yield view.address


@pytest.fixture(params=["mouse", "keyboard"])
def press(request, page, address):
    page.goto(address)
    expect(ids(page)).to_have_text(["co", "east", "old", "vague"])

    def press(target, key="Enter"):
        target = page.locator(target) if isinstance(target, str) else target
        target.click() if request.param == "mouse" else target.press(key)

    yield press
    assert page.errors == []


def ids(page):
    return page.locator("#rows .id")


def draws(page, condition):
    page.wait_for_function(
        f"() => (marks => {condition})(document.querySelector('.symbols').marks)"
    )


def test_how_old_is_it_and_what_needs_my_eye(page, press):
    expect(page.locator("#link")).to_have_text("From files")
    expect(page.locator("#rows .old .age")).to_have_text("3 d")
    page.goto(f"{page.url}#platoon%2Fold")
    draws(page, "marks?.some(one => one.name.startsWith('old') && one.age > 3 * 86400)")
    page.locator("#age").press("ArrowDown")
    expect(ids(page)).to_have_text(["co", "east", "vague"])
    draws(page, "!marks.some(one => one.name.startsWith('old'))")
    press("#fit")
    page.select_option("#age", "")
    press("#doubtful", "Space")
    expect(page.locator("#rows .row:not(.context) .id")).to_have_text(["co", "vague"])
    draws(page, "String(marks.map(one => one.name).sort()) === 'co,vague'")


def test_what_has_changed_and_where_is_it_going(page, press):
    press("#recent")
    for change in ("renamed platoon/east mech-platoon → tank-platoon", "gone platoon/ended"):
        expect(page.locator("#changes")).to_contain_text(change)
    press(page.locator("#changes a", has_text="platoon/east").first)
    detail = page.locator("#detail")
    expect(detail.locator(".whereabouts")).to_contain_text("E, 90° at 36 km/h")
    expect(detail.locator(".strength")).to_have_text("4 of 4 vehicles")
    expect(detail.locator(".left-out")).to_have_text("position left out: far from the rest")
    page.wait_for_function("() => document.querySelector('.symbols').trail.length === 2")
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    press(page.get_by_label("Copy MGRS"))
    expect(page.get_by_label("Copy MGRS")).to_have_text("Copied")
    assert re.fullmatch(r"33V VE 41\d{3} 29\d{3}", page.evaluate("navigator.clipboard.readText()"))


def test_where_is_a_vehicle_and_what_belongs_to_no_unit(page, press):
    draws(page, "marks?.some(one => one.name === '4711' && one.caption === 'SAM, alone')")
    page.fill("#search", "EAST2")
    expect(ids(page)).to_have_text(["co", "east"])
    press(page.locator("#found a", has_text="east2"))
    expect(page.locator("#detail .place")).to_have_text("vehicle in platoon east")
    page.fill("#search", "471")
    press(page.locator("#found a", has_text="4711"))
    expect(page.locator("#detail")).to_contain_text("vehicle in no unit")
    expect(page.locator("#detail .whereabouts")).to_contain_text("58.02000, 14.20000")


def test_the_slider_plays_the_feed_and_a_download_is_of_its_moment(page, press):
    page.locator("#step").press("Home")
    expect(ids(page)).to_have_text(["ended", "old"])
    expect(page.locator("#rows .age")).to_have_text(["0 s", "0 s"])
    with page.expect_download() as download:
        press(page.get_by_role("link", name="CSV"))
    assert re.findall(r"(?m)^platoon/(\w+)", download.value.path().read_text()) == ["ended", "old"]
    press("#play")
    expect(ids(page)).to_have_text(["co", "east", "old", "vague"])
    expect(page.locator("#timeline output")).to_have_text("2023-11-14 22:14:20 UTC")
    expect(page.locator("#play")).to_have_text("Play")
