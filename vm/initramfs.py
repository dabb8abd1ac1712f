"""The initramfs: it loads the modules, and adds to the root what the tests need."""

import shutil
from pathlib import Path

from .host import run
from .kernel import Kernel
from .nics import CONTROL, NICS, Nic
from .shell import PORT

INIT = """\
#!/busybox sh
set -e
/busybox mkdir -p /dev /new
/busybox mount -t devtmpfs dev /dev
for module in /*.ko; do
  case $module in
    *-bonding.ko) /busybox insmod $module max_bonds=0 ;;
    *) /busybox insmod $module ;;
  esac
done
/busybox mount -t ext4 /dev/vda /new
# After a reboot the root has the files already, and cp refuses to make a link twice.
/busybox test -e /new/etc/systemd/system/test-shell.service || /busybox cp -a /etc /new
/busybox mount -t ext4 -o ro /dev/vdb /new/mnt
exec /busybox switch_root /new /sbin/init
"""

SHELL_UNIT = f"""\
[Unit]
Description=Commands from the tests
After=sys-subsystem-net-devices-{CONTROL.name}.device
Wants=sys-subsystem-net-devices-{CONTROL.name}.device

[Service]
ExecStart=socat TCP4-LISTEN:{PORT},bind={CONTROL.guest},fork,reuseaddr EXEC:bash,stderr,pipes
Restart=always
"""

# These would take the emulated processors from the gateway at a time of their own.
MASKED = (
    *("apt-daily.timer", "apt-daily-upgrade.timer", "dpkg-db-backup.timer", "fstrim.timer"),
    *("e2scrub_all.timer", "e2scrub_reap.service", "getty.target", "ldconfig.service"),
)


def build(kernel: Kernel, work: Path) -> Path:
    tree = work / "initramfs"
    shutil.copytree(kernel.tools, tree)
    files = {
        "init": INIT,
        "etc/hostname": "guest\n",
        "etc/udev/rules.d/70-nics.rules": "".join(map(_rule, NICS)),
        "etc/systemd/system/test-shell.service": SHELL_UNIT,
        "etc/systemd/system/multi-user.target.d/tests.conf": "[Unit]\nWants=test-shell.service\n",
    }
    for name, text in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)
    (tree / "init").chmod(0o755)
    for unit in MASKED:
        (tree / "etc/systemd/system" / unit).symlink_to("/dev/null")
    run("sh", "-c", "find . | ./busybox cpio -o -H newc > ../initramfs.cpio", cwd=tree)
    return work / "initramfs.cpio"


def _rule(nic: Nic) -> str:
    """udev sets a card up whenever it appears: at each boot, and when its driver is bound again."""
    rule = f'ACTION=="add", SUBSYSTEM=="net", DRIVERS=="?*", ATTR{{address}}=="{nic.mac}"'
    rule += f', NAME="{nic.name}"'
    if nic.has_address:
        rule += f', RUN+="/bin/ip address add {nic.guest}/24 dev {nic.name}"'
        rule += f', RUN+="/bin/ip link set {nic.name} up"'
    return rule + "\n"
