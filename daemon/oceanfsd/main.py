"""`oceanfsd`: serves one state directory until it is stopped."""

import argparse
import logging
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

from oceanfs.api.lifecycle import Mount
from oceanfs.api.mount_table import default_state
from oceanfs.errors import OceanError, as_sentence
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.launch import BUSY, READY
from oceanfs.statedir.lock import InUse
from oceanfs.statedir.supervision import appoint_supervisor, dismiss_supervisor, supervisor_pid
from oceanfs.statedir.systemd_unit import NO_VOLUME_STATUS
from oceanfsd.log_file import LogFile, is_stderr
from oceanfsd.service import ServiceStartup, taken_over
from oceanfsd.supervisor import STOP_SIGNALS, Supervisor, stand_by
from oceanfsd.watchdog import Watchdog


def main() -> None:
    arguments = _parse_arguments()
    state = StateDirectory(arguments.state.resolve() if arguments.state else default_state())
    supervisor = None if arguments.detach is None else _detach(state, arguments.detach)
    waiting = _WaitingCommand(arguments.detach)
    # While it serves, the daemon takes these itself. Before, it has nothing to save. After, it is saving.
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None if waiting.has_answered else sys.exit(0))
    journal = os.dup(sys.stderr.fileno()) if arguments.service else None
    try:
        state.require_volume()
        if state.parent is not None:
            raise OceanError(f"{state.path} is a shared directory's, and the daemon of {state.top.path} serves it.")
        state.require_writable_disk()
        with taken_over(state) if arguments.service else state.locked():
            if not arguments.restarted:
                dismiss_supervisor(state)  # that of a daemon which crashed, and whose place this one takes
            elif supervisor_pid(state) != os.getppid():
                return
            _serve(state, arguments, waiting, supervisor)
    except (OceanError, OSError) as error:
        if not waiting.tell(BUSY * isinstance(error, InUse) + as_sentence(error)):
            print(as_sentence(error), file=sys.stderr)
        if journal is not None and is_stderr(state.log_file):
            with suppress(OSError):
                os.write(journal, os.fsencode(as_sentence(error) + "\n"))
        sys.exit(NO_VOLUME_STATUS if arguments.service and not os.path.isdir(state.store) else 1)
    finally:
        for number in STOP_SIGNALS:  # Python drops its handlers as it exits, and the signal would be the exit status
            signal.signal(number, signal.SIG_IGN)


def _detach(state: StateDirectory, answers: int) -> int:
    """Forks a supervisor and then the daemon, in which it returns the supervisor's id. LMDB would survive no fork."""
    if os.fork():
        os._exit(0)
    supervisor = os.getpid()
    if daemon := os.fork():
        os.close(answers)
        for stream in (sys.stdout, sys.stderr):  # or it would keep a log that has been rotated away
            os.dup2(sys.stdin.fileno(), stream.fileno())
        stand_by(state, daemon)
        Supervisor(state, daemon).run()
        os._exit(0)
    return supervisor


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="oceanfsd", description="Serves one OceanFS device, in the foreground.")
    parser.add_argument("--state", metavar="DIR", type=Path, help="the state directory")
    way = parser.add_mutually_exclusive_group()
    way.add_argument("--mount", metavar="DIR", type=Path, help="mount here, and end when it is unmounted")
    way.add_argument(
        "--service",
        action="store_true",
        help="for a service manager: take over from a running daemon, bring back the mount, and log to daemon.log",
    )
    parser.add_argument("--allow-other", action="store_true", help="let other users into the mount")
    parser.add_argument("--read-only", action="store_true", help="mount read-only")
    parser.add_argument("--strict", action="store_true", help="have the mount wait for the voters")
    parser.add_argument("--adopt", action="store_true", help="move what is in the mountpoint into the volume")
    parser.add_argument("--restarted", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--detach", metavar="FD", type=int, help=argparse.SUPPRESS)
    return parser.parse_args()


def _serve(
    state: StateDirectory, arguments: argparse.Namespace, waiting: "_WaitingCommand", supervisor: int | None
) -> None:
    log_file = LogFile(state.log_file) if arguments.service or is_stderr(state.log_file) else None
    if log_file is not None:
        log_file.open()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=[log_file or logging.StreamHandler()])
    watchdog = Watchdog(state, log_file.make_room if log_file else lambda: None)
    startup = ServiceStartup(state) if arguments.service else None

    def on_ready() -> None:
        if supervisor is not None:
            appoint_supervisor(state, supervisor)
        waiting.tell(READY)
        watchdog.start()
        if startup is not None:
            startup.announce()

    from oceanfsd.process import serve

    first = arguments.mount and Mount(
        str(arguments.mount.resolve()), arguments.allow_other, arguments.read_only, arguments.strict, arguments.adopt
    )
    os.chdir("/")
    serve(state, first, on_ready)


class _WaitingCommand:
    """The command that is waiting to hear how the start went, if there is one."""

    def __init__(self, descriptor: int | None) -> None:
        self._descriptor, self.has_answered = descriptor, False

    def tell(self, answer: str) -> bool:
        descriptor, self._descriptor, self.has_answered = self._descriptor, None, True
        if descriptor is None:
            return False
        try:
            os.write(descriptor, os.fsencode(answer))
        except BrokenPipeError:
            return False
        finally:
            os.close(descriptor)
        return True
