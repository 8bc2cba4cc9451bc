"""The code of each release, out of git, to run beside today's."""

import fcntl
import io
import subprocess
import sys
import tarfile

from tests.support import ROOT

RELEASES = ("300f765", "7c31ddd", "89ff6b5")
LATEST = RELEASES[-1]


class NoReleaseError(Exception):
    """This copy has no history."""


def release_folder(commit=LATEST):
    folder = ROOT / ".cache" / f"release-{commit}"
    folder.parent.mkdir(exist_ok=True)
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
            if archive.returncode:
                raise NoReleaseError(f"needs the commit {commit} in git")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
    return folder


def release_program(commit=LATEST, code="from forceagg.cli.main import main; main()"):
    """A command line that runs `code` with that release as `forceagg`."""
    source = str(release_folder(commit) / "service")
    return [sys.executable, "-c", f"import sys; sys.path.insert(0, {source!r}); {code}"]
