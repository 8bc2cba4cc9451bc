"""The code of the last release, out of git, to run beside today's."""

import fcntl
import io
import subprocess
import sys
import tarfile

from tests.support import ROOT

COMMIT = "300f765"


class NoReleaseError(Exception):
    """This copy has no history."""


def release_program(code="from forceagg.cli.main import main; main()"):
    """A command line that runs `code` with the release as `forceagg`."""
    folder = ROOT / ".cache" / f"release-{COMMIT}"
    folder.parent.mkdir(exist_ok=True)
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
            if archive.returncode:
                raise NoReleaseError(f"needs the commit {COMMIT} in git")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
    return [
        sys.executable,
        "-c",
        f"import sys; sys.path.insert(0, {str(folder / 'service')!r}); {code}",
    ]
