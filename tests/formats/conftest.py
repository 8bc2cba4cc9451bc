import warnings

import pytest

import forceagg
from tests.support.feeds import as_lines
from tests.support.forms import NUMBERED


@pytest.fixture
def replay(tmp_path):
    def replay(content, catalogue=NUMBERED, **settings):
        path = tmp_path / "feed"
        if isinstance(content, list):
            content = as_lines(content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = forceagg.replay(catalogue, path, **settings)
        return results, [str(own.message).removeprefix("forceagg: ") for own in caught]

    replay.path = tmp_path / "feed"
    return replay
