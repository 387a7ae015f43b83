"""Walking history does not make the daemon remember all of it."""

import os
import subprocess
import sys
from pathlib import Path

from testkit.devices import Fleet, run, wait_for

DAEMON = "import oceanfs.filesystem.nodes as n, oceanfsd.main as m; n.MAX_PAST_NODES = 200; m.main()"


def test_the_kernel_is_told_to_forget_what_a_long_walk_has_passed(fleet: Fleet, tmp_path: Path) -> None:
    for directory in range(100):
        (tmp_path / f"source/{directory}").mkdir(parents=True)
        for file in range(20):
            (tmp_path / f"source/{directory}/{file}").touch()
    ann = fleet.device("ann").init()
    with subprocess.Popen([sys.executable, "-c", DAEMON, "--state", ann.state], stderr=subprocess.DEVNULL) as daemon:
        try:
            wait_for(ann.client.is_running, "the daemon to start")
            ann.client.import_tree(tmp_path / "source")
            past = ann.mount().root / f".snapshots/{ann.sync()}"
            found = dict(
                line.split() for line in run("find", past, "-type", "f", "-printf", "%P %i\n").stdout.splitlines()
            )
            assert len(found) == 2000
            # A node that was forgotten gets a new number when it is next looked up.
            forgotten = sum(os.stat(past / path).st_ino != int(number) for path, number in reversed(found.items()))
            assert forgotten > 1000
        finally:
            daemon.terminate()
