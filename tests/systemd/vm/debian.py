"""A small Debian of this machine's release, from its own apt mirror and pip index."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path

PACKAGES = "dbus,linux-image-amd64,mosquitto,mosquitto-clients,python3-venv,sudo,systemd-sysv,udev,zstd"
SETTINGS = {
    "etc/dpkg/dpkg.cfg.d/quick": "force-unsafe-io\n",
    "etc/initramfs-tools/conf.d/small": "MODULES=list\n",
    "usr/share/initramfs-tools/modules.d/disk": "virtio_pci\nvirtio_blk\next4\n",
}


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout.strip()


def pip(*arguments):
    run(sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments)


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def bootstrap(root: Path) -> None:
    """Does nothing if `root` is there from an earlier run."""
    if root.exists():
        return
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    mirrors = run("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian", f"Codename: {release}")
    if not mirrors:
        sys.exit(f"apt knows no Debian mirror for {release}; use a Debian machine, after apt-get update")
    draft = root.with_suffix(".new")
    shutil.rmtree(draft, ignore_errors=True)
    write(draft, SETTINGS)
    # With mounts of its own, so that none is left in the folder if it is interrupted.
    command = ["unshare", "--mount", "debootstrap", "--variant=minbase", f"--include={PACKAGES}"]
    run(*command, release, draft, mirrors.split()[0])
    shutil.rmtree(draft / "var/cache/apt/archives")
    draft.rename(root)
