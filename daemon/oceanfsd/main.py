"""`oceanfsd`: serves one state directory until it is stopped."""

import argparse
import logging
import os
import sys
from pathlib import Path

from oceanfs.api.location import default_state
from oceanfs.errors import OceanError, as_sentence
from oceanfsd.launch import BUSY, READY
from oceanfsd.state import InUse, StateDirectory


def main() -> None:
    parser = argparse.ArgumentParser(prog="oceanfsd", description="Serves one OceanFS device, in the foreground.")
    parser.add_argument("--state", metavar="DIR", type=Path, help="the state directory")
    parser.add_argument("--mount", metavar="DIR", type=Path, help="mount here, and end when it is unmounted")
    parser.add_argument("--allow-other", action="store_true", help="let other users into the mount")
    parser.add_argument("--read-only", action="store_true", help="mount read-only")
    parser.add_argument("--strict", action="store_true", help="have the mount wait for the voters")
    parser.add_argument("--detach", metavar="FD", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.detach is not None and os.fork():  # before LMDB is opened, which does not survive a fork
        os._exit(0)
    state = StateDirectory(arguments.state.resolve() if arguments.state else default_state())
    starter = _Starter(arguments.detach)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    try:
        state.require_volume()
        with state.locked():
            from oceanfsd.mounting import MountRequest
            from oceanfsd.process import serve

            first = arguments.mount and MountRequest(
                arguments.mount.resolve(), arguments.allow_other, arguments.read_only, arguments.strict
            )
            os.chdir("/")
            serve(state, first, lambda: starter.tell(READY))
    except (OceanError, OSError) as error:
        if not starter.tell(BUSY * isinstance(error, InUse) + as_sentence(error)):
            print(as_sentence(error), file=sys.stderr)
        sys.exit(1)


class _Starter:
    """The command that is waiting to hear how the start went, if there is one."""

    def __init__(self, descriptor: int | None) -> None:
        self._descriptor = descriptor

    def tell(self, answer: str) -> bool:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is None:
            return False
        try:
            os.write(descriptor, os.fsencode(answer))
        except BrokenPipeError:
            return False
        finally:
            os.close(descriptor)
        return True
