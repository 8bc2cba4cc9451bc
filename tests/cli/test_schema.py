"""The schemas, judged by outside tools."""

import json
import shutil
import subprocess

import pytest
from jsonschema import Draft7Validator

from tests.support import ROOT
from tests.support.feeds import Player, busy_feed, platoon, report
from tests.support.processes import forceagg

PARSE = """
const { Parser } = require("@asyncapi/parser");
new Parser().validate(require("fs").readFileSync(0, "utf8")).then((found) =>
  console.log(JSON.stringify(found.filter((own) => own.severity === 0).map((own) => own.message))));
"""


@pytest.fixture(scope="module")
def documents():
    return json.loads(forceagg("schema").stdout)


def test_real_input_and_output_fit_their_schemas(documents):
    validators = {
        name: Draft7Validator(own) for name, own in documents.items() if name != "asyncapi"
    }
    for validator in validators.values():
        Draft7Validator.check_schema(validator.schema)
    feed, player = busy_feed(1, 6, changes=12) + platoon("big", size=300), Player()
    for message in feed:
        validators["assignment" if "cluster_id" in message else "report"].validate(message)
    player.play(*feed)
    records = [record for _, record in player.records if record]
    for record in records:
        validators["classification"].validate(record)
        assert record.keys() | {"context"} == documents["classification"]["properties"].keys()
    assert {"classified", "dissolved"} <= {record["status"] for record in records}
    assert not validators["report"].is_valid(report("o", mass=2))
    assert not validators["assignment"].is_valid({"cluster_id": "a"})
    assert not validators["classification"].is_valid(records[0] | {"status": "odd"})


def test_the_asyncapi_parser_accepts_the_document():
    folder = ROOT / ".cache" / "asyncapi"
    if not (shutil.which("node") and (folder / "node_modules").exists()):
        pytest.skip("needs: npm install --prefix .cache/asyncapi @asyncapi/parser@3")

    def errors(text):
        done = subprocess.run(
            ["node", "-e", PARSE], input=text, cwd=folder, capture_output=True, text=True
        )
        return json.loads(done.stdout)

    document = forceagg("schema", "asyncapi", "--app-id", "north").stdout
    assert json.loads(document)["channels"]["deadLetter"]["address"] == "north.dead-letters"
    assert errors(document) == []
    assert errors(document.replace('"receive"', '"read"')) != []
