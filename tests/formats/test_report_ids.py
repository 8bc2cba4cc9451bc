"""A report with no id of its own gets the one that releases have stored for the same message."""

import json
from hashlib import blake2b

import pytest

from forceagg.contract.events import Arrival, TimeSource
from forceagg.contract.inputs import InputSpec
from forceagg.contract.settings import InputSettings
from forceagg.formats.readers.reader import Reader
from forceagg.formats.values.parsing import Warnings
from tests.support.feeds import EXAMPLE, START

NAN = float("nan")
ARRIVAL = Arrival(START * 10**6, 7, TimeSource.RECORD, START * 10**6)
NESTED = {"z": {}, "é": {"b": None, "a": 0.1}, "A": "\n", "": False}


@pytest.mark.parametrize(
    "frame", [1, 1e-7, 1e22, float("inf"), NAN, None, True, "é", {"b": [1], "a": NAN}, NESTED]
)
def test_a_reports_id_is_the_hash_of_its_content(frame):
    rest = {"lon": 14.5, "lat": 58.5, "Zé": 3, "frame": frame}
    row = {"object_id": "v", "label": "MBT", "confidence": 0.5} | rest
    kept = {key: value for key, value in rest.items() if value is not None and value == value}
    text = f"None (None, 1.0) [(2, ('MBT',), 0.5)] {json.dumps(kept, sort_keys=True)}"
    reader = Reader(EXAMPLE, InputSettings(), InputSpec(from_flags=True))
    (seen,) = reader.read(row, ARRIVAL, Warnings())
    assert seen.report_id == "#" + blake2b(text.encode(), digest_size=10).hexdigest()
