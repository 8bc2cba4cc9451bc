import json

import pytest

from forceagg.formats.files.feeds import read_feeds
from tests.support.feeds import as_lines, platoon

MESSAGES = platoon("Zürich\u2028")
LINES = as_lines(MESSAGES)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "feed"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [(entry.line, entry.content) for entry in read_feeds([str(path)], print)]

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(LINES.encode(own) for own in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(LINES.replace("\n", own) for own in ("\r\n", "\r", "\n\n  \n", ",\n", "\n\ufeff")),
        LINES.rstrip(),
        json.dumps(MESSAGES),
        json.dumps(MESSAGES, indent=2).encode("utf-16"),
        "\n".join(json.dumps(own, indent=2) for own in MESSAGES),
    ],
)
def test_a_feed_as_people_save_it_holds_the_same_messages(read, content):
    assert [json.loads(data) for _, data in read(content)] == MESSAGES


def test_a_broken_line_costs_only_itself(read):
    lines = [b'{"a": 1}', b'{"b": [', b"\xff", b'{"c": 1}', b'{"d', b'{"e": 1}']
    entries = read(b"\n".join(lines))
    assert [own for own in entries if own[1].endswith(b"}")] == [
        (n, lines[n - 1]) for n in (1, 4, 6)
    ]
    assert [number for number, data in entries if not data.endswith(b"}")] == [2, 5]


def test_a_broken_element_of_an_array_costs_only_itself(read):
    text = json.dumps([{"a": 1}, {"b": [{"x": 2}]}, {"c": 3}], indent=2).replace("2", "two")
    entries = read(text)
    assert [number for number, _ in entries] == [2, 5, 12]
    assert json.loads(entries[2][1]) == {"c": 3}
