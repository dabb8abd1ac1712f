"""Installs a package in a Debian guest, and tests it there under systemd."""

import argparse
import fcntl
import os
import platform
import shutil
import signal
import sys
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import apt, initramfs, kernel, machine, network, root, service, tools
from .case import GuestTest
from .host import CACHE, HostError
from .report import Report, name_of
from .tests import bearers, cards, doctor, fragments, lifecycle, links, sctp, speech

MODULES = (speech, cards, links, bearers, fragments, sctp, doctor, lifecycle)
MOST_SECONDS = 30 * 60


def main() -> bool:
    parser = argparse.ArgumentParser(prog="python3 -m vm", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only tests with one of these in their name")
    parser.add_argument("--package", type=Path, help="the .deb to test")
    parser.add_argument("--kernel", default=apt.RELEASE, help="the Debian suite that it comes from")
    parser.add_argument("--accelerator", choices=("auto", *machine.ACCELERATORS), default="auto")
    parser.add_argument("--list", action="store_true", help="print the names of the tests")
    options = parser.parse_args()

    tests = all_tests()
    for word in options.words:
        if not any(word in name_of(test) for test in tests):
            parser.error(f"no test has `{word}` in its name; see --list")
    if options.words:
        tests = [test for test in tests if any(word in name_of(test) for word in options.words)]
    if options.list:
        print("\n".join(map(name_of, tests)))
        return True

    report = Report()
    if need := unmet_need():
        outcome = "FAILED" if os.environ.get("CI") == "true" else "SKIPPED"
        print(f"{outcome}: the tests in a guest need {need}")
        return report.conclude(tests, otherwise=outcome)
    if options.package is None or not options.package.is_file():
        parser.error("--package must name a .deb file; `make package` builds one")

    try:
        run_in_guest(tests, report, options)
    except (HostError, AssertionError, OSError) as error:
        print(f"error: {error}")
    except KeyboardInterrupt:
        print("error: interrupted")
    return report.conclude(tests, otherwise="FAILED")


def all_tests() -> list[unittest.TestCase]:
    """In the order of the source, which leaves the upgrade and the reboot for last."""
    return [
        case(method)
        for module in MODULES
        for case in vars(module).values()
        if isinstance(case, type) and issubclass(case, GuestTest)
        for method in vars(case)
        if method.startswith("test_")
    ]


def unmet_need() -> str | None:
    if os.geteuid() != 0:
        return "root"
    if platform.machine() != "x86_64" or not shutil.which("apt-get"):
        return "Debian on x86-64"
    if not Path("/dev/net/tun").exists():
        return "/dev/net/tun"
    return None


def run_in_guest(
    tests: list[unittest.TestCase], report: Report, options: argparse.Namespace
) -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HostError(f"another run is using {CACHE}") from None
        work = CACHE / "run"
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir()
        try:
            tools.install()
            with ThreadPoolExecutor() as pool:
                system = pool.submit(root.system_disk)
                packages = pool.submit(root.package_disk, options.package, work)
                GuestTest.kernel = kernel.of_suite(options.kernel)
            boot_and_test(tests, report, [system.result(), packages.result()], options.accelerator)
        finally:
            shutil.rmtree(work)


def boot_and_test(
    tests: list[unittest.TestCase], report: Report, disks: list[Path], accelerator: str
) -> None:
    network.isolate()
    network.wire()
    linux = GuestTest.kernel
    if accelerator == "auto":
        accelerator = machine.best_accelerator(linux)
    print(f"Booting Linux {linux.release} under {accelerator.upper()}")
    began = time.monotonic()
    with machine.booted(linux, initramfs.build(linux, CACHE / "run"), disks, accelerator) as guest:
        GuestTest.machine = guest
        print(f"Installing the package, {time.monotonic() - began:.0f} s later")
        service.install("first.deb")
        service.reset()
        for test in tests:
            if not guest.is_running:
                raise HostError(f"the guest has stopped; see {machine.CONSOLE}")
            if time.monotonic() - began > MOST_SECONDS:
                raise HostError(f"the tests have taken over {MOST_SECONDS // 60} minutes")
            test.run(report)
    for mode in sorted(GuestTest.modes_seen):
        print(f"Ran on Linux {linux.release}: {mode}")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(0 if main() else 1)
