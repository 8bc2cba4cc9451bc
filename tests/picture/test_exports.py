"""What GDAL makes of each export, from a file and over HTTP."""

import csv
import io
import shutil
import subprocess
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support.feeds import START, as_lines, membership, tracker_row
from tests.support.processes import environment, forceagg
from tests.support.views import many_units, showing

needs_gdal = pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="needs GDAL")
NAMES = ["Zürich", '<b a="1">&\x01', "=1+1", "007", "3-4", "12"]
FEED = [
    *(tracker_row(f"v{n}", name, lat=58 + n, time=START) for n, name in enumerate(NAMES)),
    membership("c", NAMES[:2], level="company"),
    tracker_row("alone", None, "IFV", 50),
]


def exported(form):
    flags = ["--catalogue", EXAMPLE_CATALOGUE, "--format", form, "-"]
    return forceagg("replay", *flags, input=as_lines(FEED)).stdout


def read_by_gdal(source):
    command = ["ogr2ogr", "-f", "CSV", "/vsistdout/", source, "-lco", "GEOMETRY=AS_WKT"]
    command += ["-select", "level,cluster_id,object_id,parent,seen,probability"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment({"no_proxy": "*"})
    )
    assert done.stderr == ""
    return list(csv.DictReader(io.StringIO(done.stdout)))


@needs_gdal
def test_gdal_finds_the_same_units_and_the_lone_vehicle_in_each(tmp_path):
    found = []
    for form in ("csv", "geojson", "kml"):
        (tmp_path / f"force.{form}").write_text(exported(form))
        rows = read_by_gdal(tmp_path / f"force.{form}")
        found.append(
            sorted(
                (
                    own["level"],
                    (own["cluster_id"] or own["object_id"]).lstrip("'").replace("\\x01", "\x01"),
                    own["WKT"],
                    own["seen"],
                )
                for own in rows
                if own["level"] != "object" or not own["parent"]
            )
        )
    assert found[0] == found[1] == found[2]
    assert [name for _, name, _, _ in found[0]] == ["c", "alone", *sorted(NAMES)]


def test_ids_stay_text_in_a_spreadsheet_a_balloon_and_a_terminal():
    rows = csv.DictReader(io.StringIO(exported("csv")))
    assert {"'=1+1", "'007", "'3-4", "12", "Zürich"} < {own["cluster_id"] for own in rows}
    assert "<description>platoon/&amp;lt;b a=" in exported("kml")
    table = exported("table")
    assert ("\x01" in table, "\n  Zürich " in table, "in no unit" in table) == (False, True, True)


@needs_gdal
def test_gdal_reads_a_thousand_units_by_ranges():
    with showing(many_units(1000)) as (address, _):
        for form in ("geojson", "csv", "kml"):
            rows = read_by_gdal(f"/vsicurl/{address}/api/units.{form}")
            assert sum(own["level"] == "platoon" for own in rows) == 1000


def test_a_clients_ranges_come_from_one_picture_though_it_changes():
    with showing(many_units(3)) as (address, apply):

        def get(**headers):
            request = Request(f"{address}/api/units.csv", headers=headers)
            with build_opener(ProxyHandler({})).open(request) as response:
                return response.status, response.read()

        _, whole = get()
        apply([("platoon/p0", None)])
        assert [get(Range=own) for own in ("bytes=0-99", "bytes=100-", "bytes=-5")] == [
            (206, whole[:100]),
            (206, whole[100:]),
            (206, whole[-5:]),
        ]
        assert get()[1] != whole
