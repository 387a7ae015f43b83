"""Checks what a mount needs beforehand, so that a refusal has a reason and changes nothing."""

import errno
import importlib.util
import os
import re
import shutil
import subprocess
from pathlib import Path

from oceanfs.errors import OceanError
from oceanfs.mount.extension import NoExtension, load_extension
from oceanfs.mount.packages import command_to_install, commands_to_add_mounting

FUSE_DEVICE = Path("/dev/fuse")
FUSERMOUNT = "fusermount3"


class CannotMount(OceanError):
    """The volume cannot be mounted or unmounted. The message says why, and what to do."""


class NotEmpty(CannotMount):
    """The directory has files in it, which a mount would hide."""


def check_fuse(*, allow_other: bool) -> None:
    if not _has_pyfuse3():
        steps = ", then ".join(f"`{command}`" for command in commands_to_add_mounting())
        raise CannotMount(f"This installation cannot mount, since it lacks pyfuse3; run {steps}.")
    try:
        load_extension()
        importlib.import_module("pyfuse3")
    except NoExtension as error:
        raise CannotMount(str(error)) from None
    except ImportError as error:
        raise CannotMount(f"pyfuse3 does not load ({error}); run `{command_to_install(['fuse'])}`.") from None
    if not FUSE_DEVICE.is_char_device():
        raise CannotMount(f"There is no {FUSE_DEVICE}; run `sudo modprobe fuse`, or give this container the device.")
    if not os.access(FUSE_DEVICE, os.R_OK | os.W_OK):
        raise CannotMount(f"This user may not open {FUSE_DEVICE}; run `sudo chmod 666 {FUSE_DEVICE}`.")
    if shutil.which(FUSERMOUNT) is None:
        raise CannotMount(f"{FUSERMOUNT} is not installed; run `{command_to_install(['fuse'])}`.")
    if allow_other and os.geteuid() != 0 and not _users_may_allow_others():
        raise CannotMount("Only root may use --allow-other here; add the line user_allow_other to /etc/fuse.conf.")


def prepare_mountpoint(
    mountpoint: Path, state: Path, mounted: list[Path], *, allow_other: bool, may_cover: bool = False
) -> None:
    """Checks a mountpoint, and clears a dead mount from it. `mounted` lists this machine's OceanFS mounts."""
    check_fuse(allow_other=allow_other)
    shown = repr(str(mountpoint))
    if mountpoint in mounted and not clear_if_dead(mountpoint):
        raise CannotMount(f"Another device is already mounted on {shown}; choose another directory.")
    if state.is_relative_to(mountpoint) or mountpoint.is_relative_to(state):
        raise CannotMount(f"{shown} and the state directory lie one inside the other; choose another directory.")
    try:
        with os.scandir(mountpoint) as entries:
            is_empty = next(entries, None) is None
    except FileNotFoundError:
        nearest = next(parent for parent in mountpoint.parents if parent.exists())
        if not os.access(nearest, os.W_OK):
            raise CannotMount(f"Cannot make {shown} (Permission denied); choose another directory.") from None
        return
    except OSError as error:
        raise CannotMount(f"Cannot mount on {shown} ({error.strerror}); choose an empty directory.") from None
    if not (is_empty or may_cover):
        raise NotEmpty(
            f"{shown} is not empty; add --adopt to move its files into the volume, or choose another directory."
        )
    if mountpoint.stat().st_uid != os.geteuid() and not os.access(mountpoint, os.W_OK):
        raise CannotMount(f"Cannot mount on {shown} (Permission denied); choose a directory of your own.")


def clear_if_dead(mountpoint: Path) -> bool:
    """Detaches a mount whose daemon has gone. Returns whether it was one."""
    try:
        os.statvfs(mountpoint)
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            command = [FUSERMOUNT, "-uz", "--", str(mountpoint)]
            return subprocess.run(command, capture_output=True, check=False).returncode == 0
    return False


def _has_pyfuse3() -> bool:
    importlib.invalidate_caches()  # it may have been added while the daemon ran
    return importlib.util.find_spec("pyfuse3") is not None


def _users_may_allow_others() -> bool:
    try:
        return re.search(rb"^\s*user_allow_other\s*(#.*)?$", Path("/etc/fuse.conf").read_bytes(), re.M) is not None
    except OSError:
        return False
