"""forceagg examples"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from forceagg.contract.errors import InputError

SAMPLES = Path(__file__).parents[1] / "samples"
_Folder = Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write them.")]


def examples(folder: _Folder = Path("examples")) -> None:
    """Write a small catalogue and a CSV file to try. No file is overwritten."""
    catalogue, feed = folder / "force.toml", folder / "detections.csv"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target in (catalogue, feed):
            content = (SAMPLES / target.name).read_bytes()
            if target.exists() and target.read_bytes() != content:
                raise InputError(str(target), "exists, and differs; name another folder")
            target.write_bytes(content)
    except OSError as error:
        raise InputError(str(folder), f"cannot be written: {error.strerror}") from None
    print(
        shlex.join(
            ["forceagg", "replay", "--catalogue", str(catalogue), "--format=table", str(feed)]
        )
    )
