"""The supervisor until the daemon first ends: a bare interpreter, with a quarter of the memory of one that has imports.

It is run by its path and without `site`, as `standby.py PID MARK oceanfsd --state DIR`, with the stop signals blocked.
The last three words are for `ps`, and for whoever looks for the supervisor of that directory.
"""

import _signal as signal  # type: ignore[import-not-found]  # `signal` and `os` would each import much else
import posix
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from oceanfsd.supervisor import Supervisor

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
IMPORT_TRIES, IMPORT_RETRY_S = 200, 0.5


def main() -> None:
    daemon, mark, state = int(sys.argv[1]), sys.argv[2], sys.argv[-1]
    stops: list[int] = []

    def pass_on(number: int, _: object) -> None:
        stops.append(number)
        posix.kill(daemon, number)

    for number in STOP_SIGNALS:
        signal.signal(number, pass_on)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    posix.waitid(posix.P_PID, daemon, posix.WEXITED | posix.WNOWAIT)  # so its id stays its own, and its status readable
    for _ in range(IMPORT_TRIES):
        if not posix.access(mark, posix.F_OK):  # as after an orderly end: no restart is wanted
            break
        try:
            supervisor = _load_supervisor(state, daemon, stops)
        except Exception:  # OceanFS may be in the middle of an upgrade
            if stops:
                break
            time.sleep(IMPORT_RETRY_S)
        else:
            supervisor.run()
            return
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    posix.waitpid(daemon, 0)


def _load_supervisor(state: str, daemon: int, stops: list[int]) -> "Supervisor":
    """This may load a newer release than the one that is running, so these names and arguments must stay."""
    import site

    site.main()
    from pathlib import Path

    from oceanfs.statedir.directory import StateDirectory
    from oceanfsd.supervisor import Supervisor

    return Supervisor(StateDirectory(Path(state)), daemon, stops)


if __name__ == "__main__":
    main()
