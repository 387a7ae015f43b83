"""Checks of what should be running: the daemon, its mount and its service."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from oceanfs.api.mount_table import mounts
from oceanfs.ctl.checkup.facts import DeviceFacts, with_timeout
from oceanfs.ctl.checkup.finding import Finding
from oceanfs.mount.preflight import prepare_mountpoint
from oceanfs.statedir import systemd
from oceanfs.statedir.kept_mount import KeptMount, kept_mount
from oceanfs.statedir.key_file import load_identity
from oceanfs.statedir.lock import require_unused_elsewhere
from oceanfs.statedir.mountpoint import is_own_mountpoint
from oceanfs.statedir.settings import SettingsFile
from oceanfs.statedir.systemd_unit import installed_unit


def daemon(facts: DeviceFacts) -> Iterator[Finding]:
    state = facts.state
    if facts.status_error is not None:
        yield Finding.of_error("daemon", "problem", facts.status_error)
    elif not facts.has_volume:
        state.require_no_recovery()
        advice = "Make one with `oceanfs-ctl mount DIR`, or join one with `oceanfs-ctl join TOKEN`."
        yield Finding("daemon", "skipped", f"There is no volume in {state.path}.", advice)
    else:
        if facts.status is None:
            require_unused_elsewhere(state.path)
            yield Finding(
                "daemon", "warning", "No daemon is running, so nothing replicates.", "Run `oceanfs-ctl start`."
            )
        else:
            yield Finding("daemon", "ok", f"{facts.status.device} is running, as process {facts.status.pid}.")
        load_identity(state.key_file)  # either would fail the next start
        SettingsFile(state.settings_file).read()


def mount(facts: DeviceFacts) -> Iterator[Finding]:
    if not facts.has_volume or facts.status_error is not None:
        return
    if facts.status is not None and (mountpoint := facts.status.mountpoint) is not None:
        with_timeout(lambda: os.statvfs(mountpoint))
        yield Finding("mount", "ok", f"Mounted on {mountpoint}.")
        return
    kept = kept_mount(facts.state)
    if dead := facts.state.mountpoints():
        again = _mounting(kept or KeptMount(str(dead[0]), False, False, False))
        yield Finding("mount", "problem", f"{dead[0]} is a dead mount, whose daemon has ended.", f"Run {again}.")
    elif kept is not None and (facts.status is None or facts.status.member):
        if Path(kept.mountpoint) not in [each.mountpoint for each in mounts()]:
            prepare_mountpoint(
                Path(kept.mountpoint),
                facts.state.path,
                [],
                allow_other=kept.allow_other,
                may_cover=is_own_mountpoint(facts.state, Path(kept.mountpoint)),
            )
        advice = f"Run {_mounting(kept)}, or `oceanfs-ctl unmount` if you no longer want it."
        yield Finding("mount", "warning", f"{kept.mountpoint} is not mounted.", advice)


def service(facts: DeviceFacts) -> Iterator[Finding]:
    unit, install = installed_unit(facts.state), "Run `oceanfs-ctl service install`."
    if not systemd.is_booted():
        command = shlex.join(["oceanfsd", "--service", "--state", str(facts.state.path)])
        advice = f"To start at boot, have this machine's init system run `{command}`."
        yield Finding("service", "skipped", "systemd is not running here.", advice)
    elif unit is None and not facts.has_volume:
        yield Finding("service", "skipped", "There is no volume to start at boot.")
    elif unit is None and facts.is_another_users:
        yield Finding("service", "skipped", "Only the device's owner can see its user unit.")
    elif unit is None:
        yield Finding("service", "warning", "Nothing starts this device after a reboot.", install)
    elif not facts.has_volume:
        yield Finding("service", "warning", f"{unit.name} has no volume.", "Run `oceanfs-ctl service remove`.")
    else:
        shown = systemd.properties(unit, "UnitFileState", "MainPID", "Result")
        command = f"`oceanfs-ctl service install{' --system' * unit.is_system}`"
        again = f"Run {command} again."
        if shown["Result"] not in ("success", ""):
            advice = f"See `{unit.spelled('status')}`. If OceanFS has moved, run {command} again."
            yield Finding("service", "problem", f"{unit.name} has failed ({shown['Result']}).", advice)
        elif shown["UnitFileState"] != "enabled":
            yield Finding("service", "warning", f"{unit.name} is not enabled, so it does not start at boot.", again)
        elif facts.status is not None and shown["MainPID"] != str(facts.status.pid):
            message = "The daemon runs outside its service, so `systemctl` neither shows nor stops it."
            yield Finding("service", "warning", message, again)
        else:
            yield Finding("service", "ok", f"{unit.name} is enabled.")


def lingering(facts: DeviceFacts) -> Iterator[Finding]:
    unit, name = installed_unit(facts.state), systemd.user_name(os.getuid())
    if not systemd.is_booted():
        yield Finding("lingering", "skipped", "systemd is not running here.")
    elif unit is not None and unit.is_system:
        yield Finding("lingering", "skipped", "A system unit does not depend on logins.")
    elif facts.is_another_users:
        yield Finding("lingering", "skipped", "This device is another user's.")
    elif systemd.lingers():
        yield Finding("lingering", "ok", f"The services of {name} run from boot to shutdown.")
    else:
        message = f"The services of {name} start only at login, and stop at logout."
        yield Finding("lingering", "warning", message, f"Run `sudo loginctl enable-linger {name}`.")


def _mounting(kept: KeptMount) -> str:
    flags = " --allow-other" * kept.allow_other + " --read-only" * kept.read_only + " --strict" * kept.strict
    return f"`oceanfs-ctl mount {shlex.quote(kept.mountpoint)}{flags}`"
