"""A kernel from one of Debian's suites, with the modules that the tests use."""

import lzma
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from . import apt
from .host import HostError, cached

MODULES = (
    *("virtio_pci", "virtio_blk", "crc32c_generic", "ext4", "autofs4"),
    *("virtio_net", "igb", "e1000e", "bonding", "8021q", "nf_tables", "sctp", "veth"),
)


@dataclass(frozen=True)
class Kernel:
    folder: Path

    @property
    def image(self) -> Path:
        return self.folder / "vmlinuz"

    @property
    def tools(self) -> Path:
        """Busybox, and the modules under names that sort in the order of loading."""
        return self.folder / "tools"

    @property
    def release(self) -> str:
        return (self.folder / "release").read_text()

    @property
    def has_zero_copy(self) -> bool:
        """Whether both igb and virtio-net have it."""
        major, minor = re.findall(r"\d+", self.release)[:2]
        return (int(major), int(minor)) >= (6, 14)


def of_suite(suite: str) -> Kernel:
    return Kernel(cached(f"kernel-{suite}", MODULES, lambda folder: _fetch(suite, Kernel(folder))))


def _fetch(suite: str, kernel: Kernel) -> None:
    print(f"Fetching the kernel of {suite}")
    tree = kernel.folder / "tree"
    tree.mkdir()
    with apt.archive(suite) as archive:
        names = archive.newest_dependencies("linux-image-amd64")
        image = next(name for name in names if name.startswith("linux-image-"))
        # Later suites split the image into the kernel and its modules.
        names = archive.newest_dependencies(image)
        parts = [name for name in names if name.startswith(("linux-binary-", "linux-modules-"))]
        for package in parts or [image]:
            archive.unpack(package, tree / "linux")
        archive.unpack("busybox-static", tree / "busybox")

    (kernel.folder / "release").write_text(image.removeprefix("linux-image-"))
    shutil.copyfile(next(tree.rglob("vmlinuz*")), kernel.image)
    kernel.tools.mkdir()
    shutil.copy(next(tree.rglob("bin/busybox")), kernel.tools)
    for index, (name, code) in enumerate(_modules_in_order(tree).items()):
        (kernel.tools / f"{index:03}-{name}.ko").write_bytes(code)
    shutil.rmtree(tree)


def _modules_in_order(tree: Path) -> dict[str, bytes]:
    files = {path.name.split(".")[0].replace("-", "_"): path for path in tree.rglob("*.ko*")}
    ordered: dict[str, bytes] = {}

    def add(name: str) -> None:
        # A module without a file is built in.
        if name in ordered or name not in files:
            return
        code = files[name].read_bytes()
        if files[name].suffix == ".xz":
            code = lzma.decompress(code)
        found = re.search(rb"depends=([\w,-]*)\0", code)
        if found is None:
            raise HostError(f"cannot read the module {files[name].name}")
        for needed in found[1].decode().replace("-", "_").split(","):
            add(needed)
        ordered[name] = code

    for name in MODULES:
        add(name)
    return ordered
