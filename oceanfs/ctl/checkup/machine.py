"""Checks of this machine, which need neither a volume nor a daemon."""

import os
import shlex
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from oceanfs.api.history import whole_log
from oceanfs.api.mount_table import filesystem_type
from oceanfs.api.wording import counted, in_time, in_units
from oceanfs.blocks.allocation import allocated_bytes
from oceanfs.blocks.space import MAX_RESERVE_BYTES, SHORT_BELOW_RESERVES
from oceanfs.ctl.checkup.facts import DeviceFacts, with_timeout
from oceanfs.ctl.checkup.finding import Finding, Level
from oceanfs.ctl.checkup.trials import try_mapping, try_mounting, try_storing
from oceanfs.errors import OceanError
from oceanfs.mount import apparmor
from oceanfs.mount.preflight import FUSERMOUNT, CannotMount, check_fuse
from oceanfs.statedir import selinux, systemd
from oceanfs.statedir.lock import is_shareable
from oceanfs.statedir.systemd_unit import installed_unit

CLOCK_SLACK_S = 60
FEW_INODES = 100
SET_CLOCK = "Run `sudo timedatectl set-ntp true`, or install chrony."


def fuse(facts: DeviceFacts) -> Iterator[Finding]:
    if facts.status is not None and facts.status.role == "storage":
        yield Finding("fuse", "skipped", "A storage device mounts nothing, and needs no FUSE.")
        return
    level: Level = "warning" if facts.has_volume and facts.mount is None else "problem"
    try:
        check_fuse(allow_other=facts.mount is not None and facts.mount.allow_other)
    except CannotMount as error:
        found = Finding.of_error("fuse", level, error)
        aside = " A storage server can do without." * (facts.mount is None)
        yield Finding("fuse", level, found.message + aside, found.advice)
        return
    helper = os.path.realpath(shutil.which(FUSERMOUNT) or FUSERMOUNT)
    is_privileged = os.stat(helper).st_mode & stat.S_ISUID or "security.capability" in os.listxattr(helper)
    if os.geteuid() != 0 and not is_privileged and helper.startswith(("/usr/", "/bin/")):  # else perhaps a wrapper
        yield Finding(
            "fuse", level, f"{helper} is not setuid, so only root can mount.", f"Run `sudo chmod u+s {helper}`."
        )
        return
    try:
        if facts.status is None or facts.status.mountpoint is None:
            try_mounting()
    except CannotMount as error:
        yield Finding.of_error("fuse", level, error)
    else:
        yield Finding("fuse", "ok", "pyfuse3, /dev/fuse and fusermount3 work: mounting has succeeded.")


def store(facts: DeviceFacts) -> Iterator[Finding]:
    nearest = _nearest(facts.state.path)
    if facts.status is None:
        try_mapping(facts.state)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        yield Finding("store", "skipped", f"Nothing can be tried in {nearest}.")
        return
    try:
        try_storing(nearest)
    except OSError as error:
        if isinstance(error, OceanError):
            raise
        message = f"There is no room in {nearest} for a trial ({error.strerror})."
        yield Finding("store", "warning", message, "Free some of that disk, or of your quota on it.")
        return
    kind, elsewhere = filesystem_type(nearest), "Keep the state on a disk of this host's own, with OCEANFS_STATE."
    if is_shareable(nearest):
        message = f"{nearest} is on {kind}. If other hosts mount it too, only one at a time can use this device."
        yield Finding("store", "warning", message, elsewhere)
    elif kind in ("tmpfs", "ramfs"):
        yield Finding("store", "warning", f"{nearest} is on {kind}, so a reboot erases this device.", elsewhere)
    else:
        yield Finding("store", "ok", f"Locking, syncing, mapping and reserving space work in {nearest} ({kind}).")


def confinement(facts: DeviceFacts) -> Iterator[Finding]:
    """Names what SELinux or AppArmor will refuse. Neither can be tried without installing a unit or moving a mount."""
    unit, findings = installed_unit(facts.state), []
    if (refusal := selinux.refusal_of_system_unit()) is not None and (unit is None or unit.is_system):
        findings.append(Finding.of_error("confinement", "warning" if unit is None else "problem", OceanError(refusal)))
    elif selinux.is_enforcing():
        findings.append(Finding("confinement", "ok", "SELinux is enforcing, and lets the service run this Python."))
    if apparmor.allowed_places() is not None:
        is_waiting = facts.mount is not None and (facts.status is None or facts.status.mountpoint is None)
        if facts.mount is not None and is_waiting and (refusal := apparmor.refusal_at(Path(facts.mount.mountpoint))):
            level: Level = "warning" if os.geteuid() == 0 and not facts.is_another_users else "problem"
            findings.append(Finding.of_error("confinement", level, OceanError(refusal)))
        else:
            message = "AppArmor lets fusermount3 mount only in some places, such as a home directory and /mnt."
            findings.append(Finding("confinement", "ok", message))
    yield from findings or [Finding("confinement", "ok", "Neither SELinux nor AppArmor is in the way.")]


def permissions(facts: DeviceFacts) -> Iterator[Finding]:
    state, me = facts.state, systemd.user_name(os.geteuid())
    nearest, quoted = _nearest(state.path), shlex.quote(str(state.path))
    if os.statvfs(nearest).f_flag & os.ST_RDONLY:
        message = f"{nearest} is on a read-only disk."
        yield Finding("permissions", "problem", message, "Repair the disk, or choose another place with --state.")
        return
    if not (nearest.is_dir() and os.access(nearest, os.R_OK | os.W_OK | os.X_OK)):
        message = f"{nearest} is not a directory that {me} may write to."
        yield Finding("permissions", "problem", message, "Run this as its owner, or choose another place with --state.")
        return
    if not facts.has_volume:
        yield Finding("permissions", "ok", f"{me} may make a volume in {state.path}.")
        return
    owner, findings = state.path.stat().st_uid, []
    files = [Path(top, name) for top, folders, names in os.walk(state.path) for name in (*folders, *names)]
    files = [file for file in files if state.held_files not in file.parents]  # those are meant to be another user's
    if strangers := [file for file in files if owner != 0 and _is_closed_to(owner, file)]:
        name = systemd.user_name(owner)
        message = f"{name} cannot write to {strangers[0]}, as happens after a run under sudo."
        advice = f"Run `sudo chown -R {name} {quoted}` and `chmod -R u+rwX {quoted}`."
        findings.append(Finding("permissions", "problem", message, advice))
    for secret in (state.key_file, state.recovery_file, state.credentials_file, state.token_file):
        if secret.exists() and secret.stat().st_mode & 0o077:
            message = f"The mode of {secret} lets other users at it."
            findings.append(Finding("permissions", "warning", message, f"Run `chmod 600 {shlex.quote(str(secret))}`."))
    if state.path.stat().st_mode & 0o022:
        message = f"Other users may write to {state.path}, and so set commands that the daemon runs."
        findings.append(Finding("permissions", "warning", message, f"Run `chmod 700 {quoted}`."))
    yield from findings or [Finding("permissions", "ok", "The state directory is writable, and its keys are private.")]


def disk(facts: DeviceFacts) -> Iterator[Finding]:
    nearest = _nearest(facts.state.path)
    space = os.statvfs(nearest)
    if not space.f_blocks:
        yield Finding("disk", "skipped", f"The filesystem of {nearest} reports no size.")
        return
    free_bytes, size_bytes = space.f_bavail * space.f_frsize, space.f_blocks * space.f_frsize
    reserve_bytes, reserve_file_bytes = min(size_bytes // 8, MAX_RESERVE_BYTES), 0
    with suppress(OSError):
        reserve_file_bytes = allocated_bytes(facts.state.store / "reserve")
    message = f"{in_units(free_bytes)} of {in_units(size_bytes)} is free for {nearest}."
    advice = "Free some of that disk." + facts.has_volume * (
        " `oceanfs-ctl gc` and a shorter `oceanfs-ctl retention` give back what history holds."
    )
    if free_bytes + reserve_file_bytes <= reserve_bytes or (facts.status is not None and facts.status.disk_full):
        yield Finding("disk", "problem", f"Writes are refused: only {message}", advice)
    elif space.f_files and space.f_favail < FEW_INODES:
        message = f"The filesystem of {nearest} has room for only {space.f_favail} more files."
        yield Finding("disk", "problem", message, "Delete files of other programs there.")
    elif free_bytes < SHORT_BELOW_RESERVES * MAX_RESERVE_BYTES:
        yield Finding("disk", "warning", f"Only {message}", advice)
    else:
        yield Finding("disk", "ok", message)


def clock(facts: DeviceFacts) -> Iterator[Finding]:
    members = () if facts.status is None else facts.status.members
    ahead_s = {member.name: member.clock_ahead_s for member in members if member.clock_ahead_s is not None}
    if apart := [_difference(name, by_s) for name, by_s in ahead_s.items() if abs(by_s) > CLOCK_SLACK_S]:
        message = f"This clock is {', and '.join(apart)}. Invitations and `@` times go by the clock."
        yield Finding("clock", "warning", message, f"See which device's `date` is wrong. {SET_CLOCK}")
    elif (behind_s := _latest_known_s(facts) - time.time()) > CLOCK_SLACK_S:
        message = (
            f"This device has work that is dated {in_time(behind_s)} from now, so this clock is behind, or the "
            "writer's was ahead. Invitations and `@` times go by the clock."
        )
        yield Finding("clock", "warning", message, f"Compare `date` on your devices. {SET_CLOCK}")
    elif _is_synchronised():
        agreement = f", and is within a minute of {counted(len(ahead_s), 'other device')}" if ahead_s else ""
        yield Finding("clock", "ok", f"The clock is kept by a time server{agreement}.")
    else:
        message = "No time server keeps this clock. Order does not depend on it, but invitations and `@` times do."
        yield Finding("clock", "warning", message, f"{SET_CLOCK} In a container, do that on the host.")


def _difference(name: str, ahead_s: float) -> str:
    return f"about {in_time(abs(ahead_s))} {'behind' if ahead_s > 0 else 'ahead of'} {name}'s"


def _latest_known_s(facts: DeviceFacts) -> float:
    times_s = [0.0]
    with suppress(OSError):
        times_s += [pack.stat().st_mtime for pack in (facts.state.store / "packs").iterdir()]
    if facts.status is not None:
        with suppress(OceanError):  # a storage device cannot read the log
            newest = with_timeout(lambda: next(whole_log(facts.client, ""), None))
            times_s += [] if newest is None else [datetime.fromisoformat(newest.time).timestamp()]
    return max(times_s)


def _is_synchronised() -> bool:
    """Asks the kernel, so any time daemon counts. With no mode set, the call only reads."""
    import ctypes

    time_error = 5
    return bool(ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) not in (-1, time_error))


def _nearest(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if os.path.exists(each))


def _is_closed_to(owner: int, file: Path) -> bool:
    try:
        found = file.lstat()
    except FileNotFoundError:  # the daemon is at work
        return False
    is_written = stat.S_ISDIR(found.st_mode) or file.suffix in (".pack", ".mdb", ".log")
    return found.st_uid != owner or bool(is_written and not found.st_mode & stat.S_IWUSR)
