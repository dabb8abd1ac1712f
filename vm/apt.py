"""Debian's archive, reached with sources and lists that are not the host's."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from .host import HostError, run

RELEASE = "bookworm"
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def sources(suite: str) -> list[str]:
    """The lines of sources.list for a suite, with its security updates if it has any."""
    release = suite.removesuffix("-backports")
    main = _mirror("MIRROR", RELEASE, "debian")
    security = _mirror("SECURITY_MIRROR", f"{RELEASE}-security", "debian-security")
    places = [(main, release), (security, f"{release}-security")]
    if suite != release:
        places.append((main, suite))
    return [f"deb [signed-by={KEYRING}] {mirror} {name} main" for mirror, name in places]


def fetch_settings() -> list[str]:
    """The lines of the host's apt.conf that a mirror may need."""
    wanted = re.compile(r"Acquire::(Check-Date|Check-Valid-Until|https?::Proxy\S*) ", re.IGNORECASE)
    return [line for line in run("apt-config", "dump").splitlines() if wanted.match(line)]


class Apt:
    """One suite of the archive."""

    def __init__(self, suite: str, folder: Path) -> None:
        self._folder = folder
        for name in ("lists/partial", "cache/archives/partial"):
            (folder / name).mkdir(parents=True)
        (folder / "sources.list").write_text("\n".join(sources(suite)) + "\n")
        self._options = [
            f"-oDir::Etc::SourceList={folder}/sources.list",
            "-oDir::Etc::SourceParts=-",
            f"-oDir::State::Lists={folder}/lists",
            f"-oDir::Cache={folder}/cache",
            "-oAPT::Sandbox::User=root",
            "-oAcquire::Retries=3",
            "-oDPkg::Lock::Timeout=300",
        ]
        self._get("update", "--error-on=any")

    def newest_dependencies(self, package: str) -> list[str]:
        """The names that the newest version of a package depends on."""
        versions = run("apt-cache", *self._options, "show", package)
        found = re.search(r"^Depends: (.*)", versions, re.MULTILINE)
        if found is None:
            raise HostError(f"the archive names nothing that {package} depends on")
        return [entry.split()[0] for entry in found[1].split(",")]

    def unpack(self, package: str, into: Path) -> None:
        self._get("download", package)
        for archive in self._folder.glob("*.deb"):
            run("dpkg-deb", "--extract", archive, into, seconds=300)
            archive.unlink()

    def install(self, packages: list[str]) -> None:
        self._get("install", "--yes", "--no-install-recommends", "--no-remove", *packages)

    def _get(self, *arguments: str) -> None:
        quiet = ("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq")
        run(*quiet, *self._options, *arguments, seconds=900, cwd=self._folder)


@contextmanager
def archive(suite: str) -> Iterator[Apt]:
    with TemporaryDirectory(prefix="mbms-apt-") as folder:
        yield Apt(suite, Path(folder))


def _mirror(variable: str, suite: str, default_path: str) -> str:
    if given := os.environ.get(variable):
        return given
    listed = run("apt-get", "indextargets", "--no-release-info", "--format=$(RELEASE) $(REPO_URI)")
    for line in listed.splitlines():
        release, _, mirror = line.partition(" ")
        # Other vendors name their suites after Debian's too.
        if release == suite and _is_debian(mirror):
            return mirror
    return f"http://deb.debian.org/{default_path}"


def _is_debian(mirror: str) -> bool:
    listed = run("apt-get", "indextargets", "--format=$(ORIGIN) $(REPO_URI)").splitlines()
    return not listed or f"Debian {mirror}" in listed
