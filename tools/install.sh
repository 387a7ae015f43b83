# shellcheck shell=bash
# Sourced by the launchers in tools/, which set `root` to the checkout. Installs what is missing, and only that.
# Stdin and stdout belong to the command that follows, so nothing here reads the one or writes the other.

venv=${root:?}/.venv
stamp=$venv/installed

say() { printf 'oceanfs: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }
has() { command -v "$1" >/dev/null; }

# install_for run|test. The second includes the first.
install_for() {
    [[ $OSTYPE == linux* ]] || die "OceanFS runs only on Linux; use a Linux machine or virtual machine."
    local wanted
    # The paths are part of the text, so it also changes when the checkout moves.
    wanted=$(sha256sum "$root/pyproject.toml" "$root/tools/run.lock" "$root/tools/test.lock")
    if is_current "$1" "$wanted" && [[ -z $(missing_commands "$1") ]] && ! lacks_seaweed "$1" && ! lacks_smbd "$1"; then
        return
    fi
    mkdir -p "$venv" 2>/dev/null || true
    [[ -w $venv ]] || die "Cannot write to $venv; run this as the owner of the checkout, or make your own clone."
    (
        if ! flock --nonblock 9; then
            say "Waiting for another installation in this checkout."
            flock 9
        fi
        install_locked "$1" "$wanted" 9>&-
        install_seaweed "$1" 9>&-
        install_smbd "$1" 9>&-
    ) 9>>"$venv/lock" </dev/null >&2
}

is_current() {
    local found
    [[ -r $stamp && -x $venv/bin/python && -x $venv/bin/oceanfs-ctl ]] || return 1
    found=$(<"$stamp")
    [[ $found == "$1 $2" || $found == "test $2" ]]
}

install_locked() {
    local kind=$1 wanted=$2
    if is_current "$kind" "$wanted"; then
        install_system_packages missing_commands "$kind"
        return
    fi
    install_system_packages missing_to_build "$kind"
    rm -f "$stamp" # so that an interrupted installation is taken up again
    venv_works || make_venv
    say "Installing OceanFS and the Python packages in tools/$kind.lock into $venv."
    { venv_pip install --require-hashes --requirement "$root/tools/$kind.lock" &&
        venv_pip install --no-deps --editable "$root"; } ||
        die "pip failed for the reason above; put that right and run this again."
    venv_pip check || "$venv/bin/python" -m pip check ||
        die "The installed packages do not fit pyproject.toml; run tools/lock if you changed it, or else delete $venv."
    # pip does this for all but an editable package, and Python would not where PYTHONDONTWRITEBYTECODE is set.
    "$venv/bin/python" -I -m compileall -q "$root/oceanfs" "$root/daemon" || true
    # Other users of this checkout could not keep what they compile. If it fails, `mount` says why.
    "$venv/bin/python" -I -c 'from oceanfs.mount.extension import load_extension; load_extension()' 2>/dev/null || true
    printf '%s %s\n' "$kind" "$wanted" >"$stamp"
}

# The S3 server of the bucket tests. Debian has none.
lacks_seaweed() { [[ $1 == test && ! -x $venv/bin/weed ]] && ! has weed; }

install_seaweed() {
    lacks_seaweed "$1" || return 0
    if has micromamba; then
        say "Installing conda-forge's SeaweedFS into $venv/seaweedfs."
        rm -rf "$venv/seaweedfs"
        micromamba create --yes --quiet --prefix "$venv/seaweedfs" --override-channels --channel conda-forge \
            seaweedfs=4.18 && ln -sfT ../seaweedfs/bin/weed "$venv/bin/weed" && return
    fi
    say "The bucket tests need SeaweedFS: put its weed on PATH, or install micromamba and run this again."
}

# One that was unpacked here stops working when Samba's libraries are upgraded.
lacks_smbd() { [[ $1 == test ]] && ! PATH=$venv/bin:$PATH:/usr/sbin:/sbin smbd --version &>/dev/null; }

# Debian's package would start a server on the real network, so only its program is taken.
install_smbd() {
    lacks_smbd "$1" || return 0
    say "Unpacking Debian's smbd into $venv/samba."
    rm -rf "$venv/samba"
    mkdir "$venv/samba" && (cd "$venv/samba" &&
        apt-get -qq download "samba=$(dpkg-query --show --showformat '${Version}' samba-libs)" &&
        dpkg-deb --extract samba_*.deb .) && ln -sfT ../samba/usr/sbin/smbd "$venv/bin/smbd" && return
    say "The Samba tests need smbd: upgrade samba-libs, or put smbd on PATH, and run this again."
}

venv_pip() { "$venv/bin/python" -I -m pip --quiet --disable-pip-version-check --no-input "$@"; }

# Scripts in an environment name its interpreter by absolute path, so one that has moved is useless.
venv_works() { grep -qsF -e "#!$venv/bin/python" -e "\"$venv/bin/python" -e " $venv/bin/python" "$venv/bin/pip" &&
    venv_pip --version &>/dev/null; }

make_venv() {
    local python
    python=$(find_python)
    say "Making a Python environment in $venv with $python."
    find "$venv" -mindepth 1 -maxdepth 1 ! -name lock -exec rm -rf {} +
    "$python" -m venv "$venv" || die "$python could not make an environment, for the reason above."
}

# Prints the real path, so that an environment does not silently change version when `python3` does.
# The distribution's comes first: it is built with optimisations, and pyenv's usually without.
find_python() {
    local python
    for python in /usr/bin/python3 python3 python3.{15..11}; do
        "$python" -I -c '
import ensurepip, os, sys, sysconfig, venv
assert sys.version_info >= (3, 11) and os.path.exists(sysconfig.get_path("include") + "/Python.h")
print(os.path.realpath(sys.executable))' 2>/dev/null && return
    done
    return 1
}

# The missing_ functions print Debian's package names.
missing_commands() {
    local needs=(fusermount3:fuse3) PATH=$PATH:/usr/sbin:/sbin
    if [[ $1 == test ]]; then
        needs+=(git:git rsync:rsync sqlite3:sqlite3 getfattr:attr ip:iproute2 unshare:util-linux gcc:gcc make:make)
        needs+=(vim:vim spin:spin chromium:chromium chromedriver:chromium-driver systemd-analyze:systemd)
        needs+=(litmus:litmus rclone:rclone)
        needs+=(borg:borgbackup ldb:rocksdb-tools setfacl:acl)
        needs+=(bindfs:bindfs mkfs.ext3:e2fsprogs mkfs.xfs:xfsprogs mkfs.btrfs:btrfs-progs)
        needs+=(inotifywait:inotify-tools gio:libglib2.0-bin node:nodejs dbus-daemon:dbus-daemon)
        needs+=(nft:nftables miniupnpd:miniupnpd-nftables) # the program alone: the package miniupnpd is its service
        needs+=(smbclient:smbclient smbpasswd:samba-common-bin)
        compgen -G '/usr/lib*/samba/vfs/shadow_copy2.so' >/dev/null ||
            compgen -G '/usr/lib/*/samba/vfs/shadow_copy2.so' >/dev/null || echo samba-vfs-modules
        [[ $(ldconfig -p) == *libleveldb.so* ]] || echo libleveldb-dev
    fi
    missing_of "${needs[@]}"
}

# Each argument is COMMAND:PACKAGE.
missing_of() {
    local need PATH=$PATH:/usr/sbin:/sbin
    for need in "$@"; do
        has "${need%:*}" || echo "${need#*:}"
    done
}

# pyfuse3 has no wheels, and is compiled here.
missing_to_build() {
    missing_commands "$1"
    "${CC:-cc}" -E - <<<'#include <stdio.h>' &>/dev/null || printf '%s\n' gcc libc6-dev
    has pkg-config || echo pkg-config
    pkg-config --exists fuse3 2>/dev/null || [[ -e /usr/include/fuse3/fuse.h ]] || echo libfuse3-dev
    if ! find_python >/dev/null; then
        local python=python3
        if /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info >= (3, 11))' 2>/dev/null; then
            python=python3.11
        fi
        printf '%s\n' "$python" "$python-venv" "$python-dev"
    fi
}

# Its arguments are a command that lists the packages.
install_system_packages() {
    local packages as_root=()
    mapfile -t packages < <("$@" | sort -u)
    ((${#packages[@]})) || return 0
    has apt-get ||
        die "Install your distribution's equivalents of the Debian packages ${packages[*]}" \
            "(Python must be 3.11 or newer), then run this again."
    if ((EUID != 0)); then
        has sudo || die "System packages are missing; as root, run: apt-get install ${packages[*]}"
        as_root=(sudo)
    fi
    say "Installing system packages: ${packages[*]}."
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update || true # one dead repository need not matter
    "${apt[@]}" install --yes --no-install-recommends "${packages[@]}" ||
        die "Could not install system packages; as root, run: apt-get install ${packages[*]}"
    mapfile -t packages < <("$@" | sort -u)
    ((${#packages[@]} == 0)) || die "Even after apt ran, ${packages[*]} cannot be used; check PATH and CC."
}
