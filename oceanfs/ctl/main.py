"""The command line's entry. It imports nothing slow before it can answer Ctrl-C."""

import sys


def main() -> None:
    try:
        from oceanfs.ctl.dispatch import dispatch

        dispatch()
    except (KeyboardInterrupt, RuntimeError) as error:
        # Python 3.11 wraps whatever interrupts `__set_name__`, as when an enum is being defined.
        if not isinstance(error, KeyboardInterrupt) and not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        sys.exit("Interrupted.")
