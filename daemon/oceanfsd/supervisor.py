"""The parent of a daemon that no service manager runs. It only waits, and starts the daemon again after a crash."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.launch import daemon_command
from oceanfs.statedir.supervision import dismiss_supervisor, supervisor_mark, supervisor_pid
from oceanfs.statedir.systemd_unit import NO_VOLUME_STATUS
from oceanfs.syscalls import is_on_read_only_disk

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
FIRST_DELAY_S, MAX_DELAY_S = 0.1, 5.0
MAX_RESTARTS = 20
"""The limit on restarts in a row. A daemon that runs for `HEALTHY_S` ends the row."""
HEALTHY_S = 60
POLL_S = 0.05


def stand_by(state: StateDirectory, daemon_pid: int) -> None:
    """Makes this process the program `standby.py`, which runs a `Supervisor` if the daemon dies. It may fail to."""
    program = [sys.executable, "-S", "-P", str(Path(__file__).with_name("standby.py"))]
    arguments = [str(daemon_pid), str(supervisor_mark(state, os.getpid())), "oceanfsd", "--state", str(state.path)]
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    with suppress(OSError):
        os.execv(sys.executable, [*program, *arguments])
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


class Supervisor:
    """Restarts the daemon for as long as the state directory names this process, which a daemon that is up sees to."""

    def __init__(self, state: StateDirectory, daemon_pid: int, stops: list[int] | None = None) -> None:
        """`stops` lists the signals that have asked this process to end."""
        self._state, self._daemon_pid = state, daemon_pid
        self._stops = [] if stops is None else stops

    def run(self) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, self._pass_on)
        began_s, restarts = time.monotonic(), 0
        status = os.waitstatus_to_exitcode(os.waitpid(self._daemon_pid, 0)[1])
        self._daemon_pid = 0
        while status not in (0, NO_VOLUME_STATUS) and self._is_wanted():
            restarts = 0 if time.monotonic() - began_s >= HEALTHY_S else restarts
            ending = f"was ended by signal {-status}" if status < 0 else f"exited with {status}"
            if restarts == MAX_RESTARTS:
                self._log(f"the daemon {ending}; after {restarts} restarts in a row, it stays down")
                break
            self._log(f"the daemon {ending}, and is started again")
            if not self._wait(min(FIRST_DELAY_S * 2**restarts, MAX_DELAY_S)):
                break
            began_s, restarts = time.monotonic(), restarts + 1
            status = self._run_daemon()
        if supervisor_pid(self._state) == os.getpid():
            dismiss_supervisor(self._state)

    def _is_wanted(self) -> bool:
        """No daemon can start on a disk that has turned read-only, and no command can dismiss this process there."""
        is_appointed = not self._stops and supervisor_pid(self._state) == os.getpid()
        return is_appointed and not is_on_read_only_disk(self._state.path)

    def _wait(self, delay_s: float) -> bool:
        """Returns whether the restart is still wanted."""
        deadline_s = time.monotonic() + delay_s
        while self._is_wanted() and (left_s := deadline_s - time.monotonic()) > 0:
            time.sleep(min(left_s, POLL_S))
        return self._is_wanted()

    def _run_daemon(self) -> int:
        """Runs a new program, since OceanFS may have been upgraded and the log rotated. Returns its exit status."""
        try:
            with open(self._open_log(), "wb") as log:
                daemon = subprocess.Popen([*daemon_command(self._state), "--restarted"], stdout=log, stderr=log)
        except OSError as error:
            self._log(f"the daemon cannot be run: {error}")
            return 1
        self._daemon_pid = daemon.pid
        if self._stops:
            daemon.terminate()
        status, self._daemon_pid = daemon.wait(), 0
        return status

    def _pass_on(self, number: int, _: object) -> None:
        self._stops.append(number)
        if self._daemon_pid:
            with suppress(ProcessLookupError):
                os.kill(self._daemon_pid, number)

    def _open_log(self) -> int:
        return os.open(self._state.log_file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)

    def _log(self, text: str) -> None:
        with suppress(OSError), open(self._open_log(), "w") as log:
            log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S,000')} WARNING {text}\n")
