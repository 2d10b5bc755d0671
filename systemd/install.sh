#!/bin/sh
# Installs or upgrades linewatch as a service on Raspberry Pi OS or Debian, 12 or later.
set -eu

usage() {
    cat <<'END'
Usage: sudo systemd/install.sh [--wheels FOLDER] [--root FOLDER]

Installs this checkout into /opt/linewatch, or upgrades it. The configuration and the state are kept.

  --wheels FOLDER  install from these wheels alone, with no network (see docs/install.md)
  --root FOLDER    put the files under FOLDER, to look at them; no service is touched
END
}

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

here=$(cd "$(dirname "$0")" && pwd)
wheels='' root=''
while [ $# -gt 0 ]; do
    case $1 in
    --wheels | --root)
        [ -d "${2-}" ] || fail "$1 '${2-}': name a folder that exists"
        if [ "$1" = --wheels ]; then wheels=$(cd "$2" && pwd); else root=$(cd "$2" && pwd); fi
        shift 2
        ;;
    -h | --help) usage && exit ;;
    *) usage >&2 && fail "$1: unknown option" ;;
    esac
done

python=${PYTHON:-python3}
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run it with sudo"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "linewatch needs Python 3.11 or later; use Raspberry Pi OS 12 or later, or set PYTHON"
"$python" -c 'import sys; sys.exit(sys.maxsize < 2**32)' ||
    fail "numpy and scipy need a 64-bit system; use the 64-bit Raspberry Pi OS"
"$python" -c 'import ensurepip' 2>/dev/null || fail "Python's venv is missing; run: sudo apt install python3-venv"

home=$root/opt/linewatch
config=$root/etc/linewatch/linewatch.toml
settle_s=15 # for how long a new release must run before the upgrade counts
umask 022

# Each release has a folder of its own, so one that fails to install leaves the running one alone.
mkdir -p "$home/releases"
release=$(mktemp -d "$home/releases/$(date -u +%Y%m%d)-XXXXXX")
trap 'rm -rf "$release"' EXIT
trap 'exit 1' INT TERM HUP
chmod 755 "$release"
echo "Installing into $release"
"$python" -m venv "$release"
if [ -n "$wheels" ]; then
    set -- --no-index --find-links "$wheels" linewatch
else
    set -- "$(dirname "$here")"
fi
"$release/bin/python" -m pip install --quiet --disable-pip-version-check --no-cache-dir --only-binary numpy,scipy "$@" ||
    fail "pip could not install it; nothing was changed"
# Without -I, Python would find the checkout in the working folder before what was installed.
"$release/bin/python" -I -c 'import edge_daemon.live.daemon' ||
    fail "the new release does not run; nothing was changed"

first=''
if [ -e "$config" ]; then
    "$release/bin/linewatch" check "$config" ||
        fail "the new release refuses $config; nothing was changed. Mend it, and run this again"
else
    first=yes
fi

install -m 644 "$here/linewatch.service" "$release" # a release and its unit come and go together
install -D -m 644 "$here/linewatch.sysusers" "$root/etc/sysusers.d/linewatch.conf"
[ -n "$root" ] || systemd-sysusers /etc/sysusers.d/linewatch.conf
if [ -n "$first" ]; then
    # Files that are put in the folder later take its group, so that the daemon can read them.
    install -d -m 2750 "$(dirname "$config")"
    [ -n "$root" ] || chgrp linewatch "$(dirname "$config")"
    install -m 640 "$here/linewatch.toml" "$config"
fi

switch_to() {
    install -D -m 644 "$1/linewatch.service" "$root/etc/systemd/system/linewatch.service"
    ln -sfn "$1" "$home/next"
    mv -T "$home/next" "$home/current"
    sync -f "$home"
    [ -n "$root" ] || systemctl daemon-reload
}

# Ready is not enough: the first frames and the broker come after that.
restarts_and_stays_up() {
    systemctl restart linewatch || return
    started=$(systemctl show --value -p InvocationID linewatch)
    sleep "$settle_s"
    systemctl is-active --quiet linewatch && [ "$(systemctl show --value -p InvocationID linewatch)" = "$started" ]
}

previous=$(readlink "$home/current" || true)
sync -f "$release"
trap - EXIT
trap '' HUP PIPE # a lost ssh connection must not leave a release that doesn't start
switch_to "$release"
mkdir -p "$root/usr/local/bin"
ln -sfn "$home/current/bin/linewatch" "$root/usr/local/bin/linewatch"

if [ -z "$root" ] && { systemctl is-enabled --quiet linewatch || systemctl is-active --quiet linewatch; }; then
    if ! restarts_and_stays_up; then
        [ -d "$previous" ] || fail "it did not start; see: journalctl -u linewatch"
        switch_to "$previous"
        systemctl restart linewatch || fail "neither release starts; see: journalctl -u linewatch"
        rm -rf "$release"
        fail "the new release did not stay up, and the one before is back; see: journalctl -u linewatch"
    fi
fi
for old in "$home"/releases/*; do
    [ "$old" = "$release" ] || [ "$old" = "$previous" ] || rm -rf "$old"
done

echo "Installed: $("$release/bin/linewatch" --version)"
[ -z "$first" ] || cat <<END
Next:
  sudoedit $config
  sudo -u linewatch linewatch check $config
  sudo systemctl enable --now linewatch
END
