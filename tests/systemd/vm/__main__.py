"""Runs the installer and the unit under a live systemd, in a Debian that qemu emulates with no network.

As root, on x86-64 Debian with debootstrap, e2fsprogs, git and qemu-system-x86. guest.py has the steps.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.systemd.vm import debian
from tests.systemd.vm.debian import pip, run, write
from tests.systemd.vm.guest import FOLDER, PASSED

PROJECT = Path(__file__).resolve().parents[3]
TOOLS = ("debootstrap", "git", "mke2fs", "qemu-system-x86_64", "unshare")
FIRST_RELEASE = "d4294c9"
LIMIT = "2h"  # by the wall clock; each step has a limit of its own, by the guest's
TRIAL_UNIT = f"""[Unit]
After=multi-user.target
FailureAction=poweroff-force

[Service]
ExecStart=/usr/bin/python3 -u {FOLDER}/guest.py
StandardOutput=tty
TTYPath=/dev/ttyS0
"""
# Unpacking and compiling numpy and scipy would be most of the emulated work, so the host does it once, and
# the installer's venvs borrow the result. pip still installs linewatch in the guest, and checks its needs.
PYTHON = f"""#!/bin/sh
[ "$1 $2" = "-m venv" ] || exec python3 "$@"
python3 -m venv --without-pip "$3"
for packages in "$3"/lib/*/site-packages; do
    echo {FOLDER}/stock/lib/*/site-packages >"$packages/stock.pth"
done
"""


def add_release(source: Path, folder: Path) -> None:
    """What docs/install.md says to copy to a box with no network, but for the dependencies."""
    shutil.copytree(source / "systemd", folder / "systemd")
    pip("wheel", "--no-deps", "--wheel-dir", folder / "wheels", source)


def stock(root: Path, wheels: list[Path]) -> None:
    """The dependencies, and beside them a linewatch that acts as the PMUs and outlives every upgrade."""
    inside = ["chroot", root, "env", "-i", "PATH=/usr/bin"]
    version = run(*inside, "python3", "-c", "import platform; print(platform.python_version())")
    downloads = root / FOLDER.relative_to("/") / "downloads"
    for wheel in wheels:
        pip("download", "--only-binary=:all:", "--python-version", version, "--dest", downloads, wheel)
    needs = [FOLDER / "downloads" / it.name for it in downloads.iterdir() if not it.match("linewatch-*")]
    run(*inside, "python3", "-m", "venv", FOLDER / "stock")
    run(*inside, FOLDER / "python", "-m", "venv", FOLDER / "replay")
    install = ["-m", "pip", "install", "--no-index", f"--find-links={FOLDER}/new/wheels"]
    run(*inside, FOLDER / "stock/bin/python", *install, "--no-deps", *needs)
    run(*inside, FOLDER / "replay/bin/python", *install, "linewatch")
    shutil.rmtree(downloads)


def build_disk(base: Path, work: Path, old: str) -> None:
    root = work / "root"
    run("cp", "--archive", base, root)
    folder = root / FOLDER.relative_to("/")
    run("git", "-C", PROJECT, "archive", "--output", work / "old.tar", old)
    shutil.unpack_archive(work / "old.tar", work / "old")
    add_release(work / "old", folder / "old")
    add_release(PROJECT, folder / "new")
    shutil.copy(Path(__file__).with_name("guest.py"), folder)
    write(folder, {"python": PYTHON})
    (folder / "python").chmod(0o755)
    stock(root, list(folder.glob("*/wheels/*.whl")))
    write(root / "etc", {"hostname": "localhost\n", "hosts": "127.0.0.1 localhost\n"})
    write(root / "etc/systemd/system", {"trial.service": TRIAL_UNIT})
    run("mke2fs", "-q", "-t", "ext4", "-d", root, work / "disk", "4G")


def boot(base: Path, disk: Path) -> bool:
    """The guest's clock counts instructions, 10⁹ a second, so a busy host trips none of its timeouts."""
    options = "root=/dev/vda rw console=ttyS0 quiet systemd.wants=trial.service"
    command = ["timeout", "--foreground", LIMIT, "qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem"]
    command += ["-m", "1G", "-icount", "shift=0", "-rtc", "clock=vm", "-nodefaults", "-nic", "none"]
    command += ["-display", "none", "-serial", "stdio", "-drive", f"file={disk},format=raw,if=virtio"]
    command += ["-device", "qemu-xhci", "-chardev", "null,id=line"]
    command += ["-device", "usb-serial,chardev=line,always-plugged=on"]
    command += ["-kernel", next(base.glob("boot/vmlinuz-*")), "-initrd", next(base.glob("boot/initrd.img-*"))]
    command += ["-append", f"{options} systemd.mask=serial-getty@ttyS0.service systemd.mask=timers.target"]
    passed = False
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, errors="replace"
    ) as qemu:
        for line in qemu.stdout:
            print(line, end="", flush=True)
            passed |= line.strip() == PASSED
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.systemd.vm", description=__doc__)
    parser.add_argument("--old", default=FIRST_RELEASE, help="the commit to upgrade from")
    parser.add_argument("--folder", type=Path, default=PROJECT / "build/vm", help="Debian is kept here")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("debootstrap and chroot need root; run it with sudo")
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        parser.error(f"it needs {', '.join(missing)}; install the Debian packages that --help names")
    base, work = (arguments.folder.resolve() / name for name in ("debian", "work"))
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    print(f"Building the disk in {work}", flush=True)
    debian.bootstrap(base)
    build_disk(base, work, arguments.old)
    if not boot(base, work / "disk"):
        sys.exit(f"It failed; the disk is {work / 'disk'}")
    shutil.rmtree(work)
    return 0


if __name__ == "__main__":
    sys.exit(main())
