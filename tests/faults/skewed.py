"""Runs `oceanfs-ctl` or `oceanfsd` with a wall clock that is off by the seconds in a file, read at every call."""

import sys
import time
from pathlib import Path

if __name__ == "__main__":
    skew, program, sys.argv[1:] = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]
    true_time_ns = time.time_ns
    time.time_ns = lambda: true_time_ns() + int(skew.read_text()) * 10**9
    time.time = lambda: time.time_ns() / 1e9
    if program == "oceanfsd":
        from oceanfsd.main import main
    else:
        from oceanfs.ctl.main import main
    main()
