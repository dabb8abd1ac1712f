"""Programs that run on the host."""

import shutil
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parent.parent
CACHE = REPOSITORY / "target" / "vm"


class HostError(Exception):
    """The host could not do its part, so nothing is known about the gateway."""


def run(*command: str | Path, seconds: float = 60, cwd: Path | None = None) -> str:
    """Runs a program to its end, and returns what it printed."""
    with started(*command, cwd=cwd, output=subprocess.PIPE) as process:
        words = " ".join(map(str, command))
        try:
            output, errors = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise HostError(f"`{words}` took over {seconds} s") from None
    if process.returncode != 0:
        raise HostError(f"`{words}` failed:\n{output[-2000:]}{errors[-2000:]}")
    return output


@contextmanager
def started(
    *command: str | Path,
    cwd: Path | None = None,
    output: int | None = None,
    pass_fds: Sequence[int] = (),
) -> Iterator[subprocess.Popen[str]]:
    """Runs a program that outlives neither the block nor this process."""
    tied = ["setpriv", "--pdeathsig", "TERM", *command]
    with subprocess.Popen(
        tied,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        text=True,
        cwd=cwd,
        pass_fds=pass_fds,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()


def cached(name: str, recipe: object, make: Callable[[Path], None]) -> Path:
    """The folder that `make` fills. It is made anew only when the recipe changes."""
    folder = CACHE / f"{name}@{sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not folder.exists():
        for stale in CACHE.glob(f"{name}@*"):
            shutil.rmtree(stale)
        partial = CACHE / f"{name}@partial"
        partial.mkdir()
        make(partial)
        partial.rename(folder)
    return folder
