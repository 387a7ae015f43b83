"""The `lock` command. COMMAND must never outlive its lease, so a guard process watches that and can end it.

The guard is a child of the process that the user sees, and whichever survives a `kill -9` of the other cleans up. The
command shares their connection to the daemon, so if both are killed the lock is held until all that it started ends.
"""

import ctypes
import os
import select
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import closing, suppress
from pathlib import Path

import click

from oceanfs.api.agreement import HoldLock
from oceanfs.api.call import Call, NotRunning
from oceanfs.api.steps import run_blocking
from oceanfs.ctl.options import examples, short_wait, timeout_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError, as_sentence
from oceanfs.syscalls import pidfd_open

GRACE_SHARE = 0.1
"""The share of a lease that passes between asking the command to end and killing it."""
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


@click.command(epilog=examples("lock deploy -- make deploy", "lock backup --timeout 5m -- ./backup.sh"))
@click.argument("name")
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
@click.option(
    "--lease",
    metavar="DURATION",
    default="10s",
    callback=short_wait,
    help="How long others wait if this device dies. Default: 10s.",
)
@timeout_option
@pass_target
def lock(target: CommandTarget, name: str, command: tuple[str, ...], lease: float, timeout: float | None) -> None:
    """Run COMMAND while no other device or process holds the lock NAME, and exit with its code.

    COMMAND sees all that the last holder wrote. It is stopped if the lease cannot be renewed.
    """
    state, parent, grace_s = target.client().state, pidfd_open(os.getpid()), lease * GRACE_SHARE
    with closing(Call(state, HoldLock(name, lease, timeout))) as call:
        run_blocking(call.begin())
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        if guard := os.fork():
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends it to the others too
            if (code := os.waitstatus_to_exitcode(os.waitpid(guard, 0)[1])) < 0:
                _end_descendants(grace_s)
            sys.exit(_exit_code(code))
        try:
            if (safe_until_s := _await_grant(call, parent)) is None:
                sys.exit(1)
            code = _hold(call, command, parent, safe_until_s, grace_s)
        finally:
            call.hang_up()
        if not _was_released(call):
            remark(
                "The command has ended, but the next holder may not see what it wrote, because the lock's release "
                "did not commit; see `oceanfs-ctl status`."
            )
            code = code or 1
        sys.exit(code)


def _prctl(option: int, value: int) -> None:
    ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _await_grant(call: Call[HoldLock], parent: int) -> float | None:
    while parent not in _readable(call, [parent], None):
        if (state := run_blocking(call.item())).safe_until_s is not None:
            return state.safe_until_s
        remark(f"Waiting for the lock, which {state.holder} holds.")
    return None


def _was_released(call: Call[HoldLock]) -> bool:
    with suppress(OceanError):
        while run_blocking(call.item()).safe_until_s is not None:
            pass
        return True
    return False


def _hold(call: Call[HoldLock], command: tuple[str, ...], parent: int, safe_until_s: float, grace_s: float) -> int:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    try:
        child = subprocess.Popen(
            command,
            pass_fds=[call.fileno()],
            preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),  # noqa: PLW1509 (there are no threads)
        )
    except OSError as error:
        remark(as_sentence(error))
        return 127 if isinstance(error, FileNotFoundError) else 126
    ended = pidfd_open(child.pid)
    try:
        while child.poll() is None:
            if (left_s := safe_until_s - time.clock_gettime(time.CLOCK_BOOTTIME)) <= 0:
                raise OceanError("The lock's lease ran out, so the command was stopped; see `oceanfs-ctl status`.")
            ready = _readable(call, [parent, ended], min(left_s, grace_s))
            if parent in ready:
                return 1
            if call.fileno() in ready and ended not in ready:
                safe_until_s = run_blocking(call.item()).safe_until_s or 0
        return _exit_code(child.returncode)
    except NotRunning:
        raise OceanError("The daemon ended, so the command was stopped; run `oceanfs-ctl start`.") from None
    finally:
        if child.poll() is None:
            _end_descendants(grace_s)


def _readable(call: Call[HoldLock], others: list[int], timeout_s: float | None) -> list[int]:
    if call.has_reply:
        return [call.fileno()]
    return select.select([call.fileno(), *others], [], [], timeout_s)[0]


def _exit_code(code: int) -> int:
    return code if code >= 0 else 128 - code


def _end_descendants(grace_s: float) -> None:
    _signal_descendants(signal.SIGTERM)
    deadline_s = time.monotonic() + grace_s
    with suppress(ChildProcessError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0] == 0:
                if time.monotonic() >= deadline_s:
                    _signal_descendants(signal.SIGKILL)
                time.sleep(0.01)


def _signal_descendants(number: int) -> None:
    children: defaultdict[int, list[int]] = defaultdict(list)
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            children[int(path.read_bytes().rpartition(b")")[2].split()[1])].append(int(path.parent.name))
    family = list(children[os.getpid()])
    for pid in family:
        family += children[pid]
        with suppress(OSError):
            os.kill(pid, number)
