"""Installs what the host lacks."""

import shutil

from . import apt
from .host import REPOSITORY, run

QEMU = "qemu-system-x86_64"
# Debian 12's own QEMU has no igb.
BACKPORTS = ("qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios")


def install() -> None:
    print(run(REPOSITORY / "scripts/install-packages", "check-vm", seconds=900), end="")
    if shutil.which(QEMU) and 'name "igb"' in run(QEMU, "-device", "help"):
        return
    suite = f"{apt.RELEASE}-backports"
    print(f"Installing QEMU from {suite}")
    with apt.archive(suite) as archive:
        archive.install([f"{package}/{suite}" for package in BACKPORTS])
