"""Progress bars, and Ctrl-C."""

import os
import signal

import pytest

from oceanfs.api.progress import TaskProgress
from oceanfs.ctl.bar import RateMeter
from oceanfs.runtime.gauge import ProgressGauge
from testkit.archives import MIB, archiver, noise, recovered
from testkit.devices import ANY_PORT, settle
from tests.ctl.terminal import on_terminal


def test_the_time_left_follows_the_recent_rate_and_needs_a_total():
    pace = RateMeter()

    def figures(done_mib, now_s, total=100 * MIB):
        return pace.figures(TaskProgress("Fetching", "bytes", done_mib * MIB, total), now_s)

    assert figures(10, 0) == "10.0 MiB of 100.0 MiB"
    assert figures(20, 10) == "20.0 MiB of 100.0 MiB, 1.0 MiB/s, 1:20 left"
    assert figures(20, 20) == "20.0 MiB of 100.0 MiB, 0 bytes/s"
    assert [figures(1, 21, None), figures(5, 23, None)] == ["1.0 MiB", "5.0 MiB, 2.0 MiB/s"]


def test_a_sync_that_cannot_finish_says_what_it_waits_for(pair):
    pair.bob.go_offline()
    with on_terminal(pair.bob, "sync") as terminal:
        terminal.wait_to_show("Waiting for a majority of voters")
        assert terminal.interrupt().startswith("Interrupted. The daemon goes on")
    assert pair.bob.refusal("sync", "--timeout", "600 ms").startswith("After 0.6 s")


def test_a_pin_and_a_sync_show_what_is_missing_and_go_on_after_ctrl_c(fleet):
    ann = fleet.founder().mount()
    bob = fleet.lazy(ann, "bob")
    files = {"large": noise(1, 5 * MIB), "small": noise(2, MIB // 16), "other": noise(3, MIB - MIB // 16)}
    (ann.root / "[bold]").mkdir()
    for name, data in files.items():
        (ann.root / "[bold]" / name).write_bytes(data)
    settle(ann, bob)
    bob.configure("download_limit", "16K")
    with on_terminal(bob, "pin", "[bold]") as terminal:
        terminal.wait_to_show(r"Fetching files .* of 6\.0 MiB")
        assert terminal.interrupt().startswith("Interrupted. What has arrived is kept")
    with on_terminal(bob, "sync") as terminal:
        terminal.wait_to_show(r"Fetching files .* of [0-9.]+ MiB, .*/s")
        assert terminal.interrupt().startswith("Interrupted. The daemon goes on")
    bob.configure("download_limit")
    assert bob.ctl("pin", "[bold]").stderr == "Pinned [bold].\n"
    bob.go_offline()
    assert {name: (bob.root / "[bold]" / name).read_bytes() for name in files} == files


def test_a_join_and_an_archiving_show_their_totals_and_go_on_after_ctrl_c(fleet):
    ann, bob, data = fleet.founder().mount(), fleet.device("bob"), noise(1, 3 * MIB)
    (ann.root / "file").write_bytes(data)
    ann.sync()
    ann.configure("upload_limit", "64K")
    with on_terminal(bob, "join", ann.client.invite(), "--name", "bob", "--listen", ANY_PORT, "--wait") as terminal:
        terminal.wait_to_show(r"(?s)Joined as bob.*Fetching files .* of [0-9.]+ MiB")
        assert terminal.interrupt().startswith("Interrupted. The daemon goes on")
    ann.configure("upload_limit")
    bob.sync()

    bob.configure("archive_quota", "1G")
    ann.configure("upload_limit", "64K")
    ann.client.archive_set(1, ["bob"])
    with on_terminal(ann, "archive", "now") as terminal:
        terminal.wait_to_show(r"Archiving .* 0 bytes of 3\.0 MiB")
        assert terminal.interrupt().startswith("Interrupted. What is archived stays")
    ann.configure("upload_limit")
    assert ann.client.archive_now().recoverable


class Interrupting(ProgressGauge):
    """Presses Ctrl-C as soon as the first pack has been read."""

    def __init__(self):
        super().__init__()
        self.counts = []

    def begin(self, title, unit="", total=None):
        gauge, stage = self, super().begin(title, unit, total)

        class Counted:
            done = property(lambda _: gauge.counts[-1], lambda _, done: gauge.note(done, total))

        return Counted() if title == "Reading the archive" else stage

    def note(self, done, total):
        self.counts.append(done)
        self.total = total
        if len(self.counts) == 2 and not self.counts[0]:
            os.kill(os.getpid(), signal.SIGINT)


def test_an_interrupted_recovery_goes_on_from_the_packs_that_it_has_read(fleet):
    ann, targets = archiver(fleet)
    files = {f"file-{number}": noise(number, MIB) for number in range(3)}
    for name, data in files.items():
        (ann.root / name).write_bytes(data)
        ann.client.archive_now()
    ann.stop()
    heir, first, second = fleet.device("heir"), Interrupting(), Interrupting()
    with pytest.raises(KeyboardInterrupt):
        recovered(fleet, targets, heir, gauge=first)
    assert all("is unfinished" in heir.refusal(command) for command in ("status", "init"))
    recovered(fleet, targets, heir, gauge=second)
    assert 0 < first.counts[-1] == second.counts[0] < second.counts[-1] == second.total
    assert {name: (heir.root / name).read_bytes() for name in files} == files
    assert heir.client.fsck().clean
