"""The guest's disks."""

import re
import shutil
from pathlib import Path

from . import apt
from .host import cached, run

# The package's own dependencies are here too, since the guest reaches no mirror.
PACKAGES = (
    "dbus,ethtool,freediameter-extensions,freediameterd,iproute2,iputils-ping,kmod,libelf1,"
    "nftables,openssl,procps,socat,systemd,systemd-sysv,udev"
)


def system_disk() -> Path:
    """A Debian root without a kernel, so that one serves them all."""
    return cached("root", (apt.RELEASE, PACKAGES), _bootstrap) / "root.img"


def package_disk(package: Path, work: Path) -> Path:
    """A disk with the package as `first.deb`, and as `next.deb` under a later version."""
    files, tree, disk = work / "packages", work / "next", work / "packages.img"
    files.mkdir()
    shutil.copyfile(package, files / "first.deb")
    run("dpkg-deb", "--raw-extract", files / "first.deb", tree, seconds=300)
    control = tree / "DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>+next", control.read_text()))
    run("dpkg-deb", "-Znone", "--build", tree, files / "next.deb", seconds=300)
    _make_disk(files, disk)
    shutil.rmtree(tree)
    shutil.rmtree(files)
    return disk


def _bootstrap(folder: Path) -> None:
    print(f"Making a Debian {apt.RELEASE} root")
    tree = folder / "tree"
    run(
        # Its mounts end with the namespace, however it ends.
        *("unshare", "--mount", "mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}"),
        *(f"--aptopt={line}" for line in [*apt.fetch_settings(), 'Acquire::Retries "3";']),
        "--dpkgopt=force-unsafe-io",
        *(apt.RELEASE, str(tree), *apt.sources(apt.RELEASE)),
        seconds=1200,
    )
    _make_disk(tree, folder / "root.img")
    shutil.rmtree(tree)


def _make_disk(tree: Path, disk: Path) -> None:
    run("mkfs.ext4", "-q", "-O", "^has_journal", "-d", tree, disk, "2G", seconds=300)
