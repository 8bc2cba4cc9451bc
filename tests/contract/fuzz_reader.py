"""Coverage-guided fuzzing of the message reader: `make fuzz`."""

import sys
import time
from contextlib import suppress


def take(data):
    """Anything but an `InputError`, or an output that breaks its own contract, is a finding."""
    from forceagg import Classification, InputError
    from tests.support.feeds import Player, assignment, report

    with suppress(InputError):
        check_the_short_cut(data)
    for report_format in ("native", "sapient"):
        player = Player(inputs={"report_format": report_format})
        player.play(assignment("o", "a"), *[report("p")] * (report_format == "native"))
        with suppress(InputError):
            player.replay.take(data, time.time_ns() // 1000)
        for _, value, _ in player.replay.settle():
            assert value is None or Classification.model_validate_json(value)


def check_the_short_cut(data):
    """Whatever it accepts, the models must accept, and read alike."""
    from forceagg import InputError
    from forceagg.contract.events import Arrival
    from forceagg.contract.settings import InputSettings
    from forceagg.contract.text import parse_message
    from forceagg.formats.reader import Reader
    from tests.support.feeds import EXAMPLE

    reader, given = (
        Reader(EXAMPLE, InputSettings()),
        (parse_message(data), Arrival(1, 2, True, 2 << 50)),
    )
    if plain := reader.plain_report(*given):
        try:
            assert repr(plain) == repr(reader.judged_report(*given))
        except InputError as error:
            raise AssertionError(data) from error
    return plain


def seeds():
    from tests.support.feeds import assignment, encoded, report, retraction, roster
    from tests.support.refusals import REFUSED, proposing

    classes = [
        {"type": "armour", "confidence": 0.9, "subClass": [{"type": "MBT", "confidence": 1}]}
    ]
    messages = [
        report("o", time="2024-01-01T00:00:00.5+01:00", source="radar", reliability=0.5, revision=1)
        | {"propositions": [{"types": ["MBT"], "mass": 0.8, "count": 2}]},
        proposing(mass="0.5", count=[1, 3], types=["armour", "TRUCK"]),
        proposing(mass=1, count={"min": 1, "max": 5}),
        retraction("o", time=1700000000),
        assignment("p", "c", level="company", object_level="object"),
        roster("a", ["p", 1]),
        {"nodeId": "n", "detectionReport": {"objectId": "o", "classification": classes}},
        *(message for message, _ in REFUSED),
    ]
    return [data for data in map(encoded, messages) if len(data) < 1000]


if __name__ == "__main__":
    from pathlib import Path

    import atheris

    import forceagg.engine.fitness.scoring  # noqa: F401

    # Numba cannot compile instrumented kernels, so only the rest is imported anew.
    for name in [own for own in sys.modules if own.startswith("forceagg") and "engine" not in own]:
        del sys.modules[name]
    with atheris.instrument_imports(include=["forceagg"]):
        corpus = seeds()
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(corpus):
        (folder / f"seed-{number}").write_bytes(data)
    atheris.Setup(sys.argv, take)
    atheris.Fuzz()
