"""A crash at any step of `share` or `unshare` loses nothing, and running the command again finishes it."""

import os
import subprocess
import sys
from contextlib import suppress
from itertools import count

from oceanfs.api.nesting import ListNested, Share, Unshare
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.launch import clear_dead_mounts
from testkit.devices import PATIENCE_S, Device, Fleet, wait_for
from tests.nesting.nested import guest_of, has_hidden_copy, nested
from tests.trees import texts, write

STRIDE = 1 if os.environ.get("OCEANFS_EVERY_STEP") else 11
"""Each attempt gets this many writes further than the last. With 1, no step is passed over."""


def crash_until_done(ann: Device, step, expected: dict[str, str]) -> int:
    """Checks the directory after each crash, and writes in it. Returns the number of crashes."""
    top, armed = ann.root / "project", ann.home / "armed"
    for crashes in count():
        command = [sys.executable, "-m", "tests.nesting.dying_daemon", str(1 + crashes * STRIDE), "--state", ann.state]
        with StateDirectory(ann.state).log_file.open("ab") as log:
            daemon = subprocess.Popen(command, env={**os.environ, "ARMED": str(armed)}, stdout=log, stderr=log)
        try:
            wait_for(ann.client.is_running, "the daemon")
            ann.client.mount(ann.root)
            assert texts(top) == expected
            with (top / (name := f"written-{len(expected)}")).open("w") as file:
                print(expected.setdefault(name, "x\n"), end="", file=file, flush=True)
                os.fsync(file.fileno())
            armed.touch()
            with suppress(OceanError, OSError):
                step()
                armed.unlink()
                ann.client.stop()
            if daemon.wait(PATIENCE_S) == 0:
                return crashes
        finally:
            daemon.kill()
            daemon.wait()
            armed.unlink(missing_ok=True)
            clear_dead_mounts(StateDirectory(ann.state))
    raise AssertionError


def test_a_crash_at_any_step_of_sharing_or_unsharing_loses_nothing(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.configure("ignore", "*.env")
    write(ann.root / "project", expected := {"plan": "one", "src/main": "code" * 9999, "src/own.env": "key"})
    ann.stop()

    def share() -> None:
        ann.client.call(Share("project"))
        wait_for(lambda: not has_hidden_copy(ann), "the hidden copy to go")

    def unshare() -> None:
        ann.client.call(Unshare("project"))

    assert crash_until_done(ann, share, expected) > 1
    gus = guest_of(fleet, ann.mount(), "project")
    assert texts(ann.root / "project") == expected == texts(gus.root) | {"src/own.env": "key"}
    assert len(ann.client.call(ListNested())) == 1 and nested(ann).client.fsck().clean
    gus.stop()
    ann.stop()
    assert crash_until_done(ann, unshare, expected) > 1
    ann.mount().ctl("unshare", ann.root / "project")
    ann.sync()
    assert texts(ann.root / "project") == texts(ann.root / f".snapshots/{ann.sync()}/project") | {"src/own.env": "key"}
    assert texts(ann.root / "project") == expected and ann.client.fsck().clean and not ann.client.conflicts()
