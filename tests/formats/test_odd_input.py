"""No input may raise anything but `InputError`, or lead to a record that breaks the contract."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.fuzz_reader import DEEPSTREAM, NESTED, SAPIENT, seeds, take

_MESSAGES = [json.loads(data) for data in (*seeds()[:14], *seeds()[20:28])]
_MAPPING_BY_KEY = {"nodeId": SAPIENT, "sensorId": DEEPSTREAM, "sensor": DEEPSTREAM, "a": NESTED}
_ODD = [10**400, -(10**400), 2**64, 1e308, 5e-324, "1e999", "nan", "9" * 5000, "\ud800", "\0", "٣"]
_ODD += [
    0,
    1,
    -1,
    1.0,
    1.004,
    1.008,
    -0.0,
    1001,
    True,
    " ",
    "\x1f",
    "tank-platoon",
    ["MBT"],
    "x" * 257,
]
_ODD += ["0001-01-01T00:00+23:59", "9999-12-31T23:59-23:59", 1000, [1, 1000], "", [], {}, [[]]]
_values = st.recursive(
    st.sampled_from(_ODD) | st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=5), inner, max_size=2)
    ),
    max_leaves=3,
)


def with_each_part_replaced(node, value):
    yield value
    if isinstance(node, dict):
        if isinstance(value, str):
            yield node | {value: 1}
        for key, child in node.items():
            yield from (node | {key: own} for own in with_each_part_replaced(child, value))
    elif isinstance(node, list):
        yield from ([own, *node[1:]] for own in with_each_part_replaced(node[0], value))


def take_in_every_place(value):
    """Each message is read by its own mapping. `make fuzz` tries every mapping on each."""
    for message in _MESSAGES:
        mapping = _MAPPING_BY_KEY.get(next(iter(message)))
        for variant in with_each_part_replaced(message, value):
            take(json.dumps(variant).encode(), mappings=[mapping])


@pytest.mark.parametrize("value", _ODD, ids=lambda value: ascii(value)[:20])
def test_odd_values_in_every_field(value):
    take_in_every_place(value)


@settings(max_examples=300)
@given(st.sampled_from(seeds()[:18]), st.integers(0, 200), st.integers(0, 5), st.binary(max_size=4))
def test_damaged_files_and_envelopes(data, start, length, inserted):
    take(data[:start] + inserted + data[start + length :], as_file=True)


@settings(max_examples=8)
@given(_values)
def test_random_values_in_every_field(value):
    take_in_every_place(value)
