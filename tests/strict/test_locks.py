"""`lock`: one holder at a time, whoever dies."""

import os
import select
import signal
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

import pytest

from oceanfs.api.agreement import HoldLock
from oceanfs.api.call import Call
from oceanfs.api.steps import run_blocking
from oceanfs.errors import OceanError
from testkit.devices import PATIENCE_S, Device, apart, settle, wait_for

HOLDING = "sleep 600 <&- & echo $PPID $$ $!; read line"


@dataclass(frozen=True)
class Holder:
    ctl: subprocess.Popen
    guard: int
    command: int
    grandchild: int
    """These three are pidfds."""

    def has_ended(self, timeout_s: float = 0) -> bool:
        return all(select.select([each], [], [], timeout_s)[0] for each in (self.command, self.grandchild))


@contextmanager
def holding(device: Device, name: str, lease: str = "1h", script: str = HOLDING) -> Iterator[Holder]:
    command = device.command("lock", "--lease", lease, name, "--", "sh", "-c", script)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, env=device.environment, cwd=device.home, **pipes) as ctl:
        processes = [os.pidfd_open(int(pid)) for pid in ctl.stdout.readline().split()]
        try:
            yield Holder(ctl, *processes)
        finally:
            for process in processes:
                with suppress(ProcessLookupError):
                    signal.pidfd_send_signal(process, signal.SIGKILL)
                os.close(process)


def gets(device: Device, name: str, timeout_s: float = PATIENCE_S) -> bool:
    """Takes the lock and lets it go."""
    with closing(Call(device.state, HoldLock(name, 60, timeout_s))) as call:
        run_blocking(call.begin())
        try:
            while run_blocking(call.item()).safe_until_s is None:
                pass
        except OceanError as refusal:
            assert "still holds" in str(refusal)
            return False
        call.hang_up()
        return run_blocking(call.item()).safe_until_s is None


def events_of(device: Device, name: str) -> list[str]:
    entries = reversed(list(device.client.log()))
    return [f"{entry.device} {event}" for entry in entries for event in entry.events if repr(name) in event]


def test_holders_take_turns_and_each_sees_what_the_last_wrote(three) -> None:
    three.bob.client.unmount()
    three.bob.mount()  # locks need no strict mount
    (three.at(three.cat) / "counter").write_text("0")
    three.cat.sync()
    script = 'mkdir "$0" && n=$(cat counter) && sleep 0.05 && echo $((n + 1)) > counter && rmdir "$0"'
    rivals = [
        subprocess.Popen(
            device.command("lock", three.name, "--", "sh", "-c", script, three.ann.home / "inside"),
            cwd=three.at(device),
            env=device.environment,
        )
        for device in (three.bob, three.cat) * 3
    ]
    assert [rival.wait(PATIENCE_S) for rival in rivals] == [0] * 6
    assert (three.here / "counter").read_text() == "6\n"
    three.bob.client.unmount()
    assert three.ann.client.fsck().clean


@pytest.mark.parametrize(
    ("command", "code"),
    [(["sh", "-c", "exit 7"], 7), (["sh", "-c", "kill -9 $$"], 137), (["no-such-command"], 127), (["/"], 126)],
    ids=["exit", "signal", "not-found", "not-executable"],
)
def test_the_exit_code_is_the_commands_and_the_lock_is_free_at_once(three, command: list[str], code: int) -> None:
    three.ann.ctl("lock", "--lease", "1h", three.name, "--", *command, code=code)
    assert gets(three.bob, three.name, timeout_s=0)


def test_a_holder_renews_its_lease_and_a_rival_gives_up_when_told_to(three) -> None:
    name = three.name
    with holding(three.ann, name, "5s") as holder:
        assert not gets(three.bob, name, timeout_s=0)
        assert gets(three.bob, "another", timeout_s=0)
        result = three.bob.ctl("lock", "--timeout", "5.2", name, "--", "echo", "ran", code=1)
        assert (result.stdout, "ann still holds the lock" in result.stderr) == ("", True)
        holder.ctl.stdin.write("\n")
        holder.ctl.stdin.flush()
        assert holder.ctl.wait(PATIENCE_S) == 0
    first, *renewals, last = events_of(three.ann, name)
    assert (first, last) == (f"ann took lock {name!r}", f"ann released lock {name!r}")
    assert set(renewals) == {f"ann renewed lock {name!r}"}
    assert f"  released lock {name!r}\n" in three.ann.ctl("log").stdout


@pytest.mark.parametrize("victim", ["ctl", "guard"])
def test_killing_the_command_line_ends_all_that_it_started_before_the_lock_is_free(three, victim: str) -> None:
    with holding(three.ann, three.name, "20s") as holder:
        holder.ctl.kill() if victim == "ctl" else signal.pidfd_send_signal(holder.guard, signal.SIGKILL)
        assert gets(three.bob, three.name)
        assert holder.has_ended()
    assert f"bob took lock {three.name!r}" in events_of(three.bob, three.name)


def test_with_both_its_processes_killed_the_lock_is_held_while_anything_that_it_started_runs(three) -> None:
    with holding(three.ann, three.name) as holder:
        holder.ctl.send_signal(signal.SIGSTOP)
        signal.pidfd_send_signal(holder.guard, signal.SIGKILL)
        holder.ctl.kill()
        assert select.select([holder.command], [], [], PATIENCE_S)[0]
        assert not gets(three.bob, three.name, timeout_s=0.5)
    assert gets(three.bob, three.name)


def test_when_the_daemon_dies_the_command_is_stopped_and_short_waits_add_up_to_the_lease(three) -> None:
    with holding(three.ann, three.name, "3s") as holder:
        three.ann.kill()
        wait_for(lambda: gets(three.bob, three.name, timeout_s=0), "the lease to run out")
        assert holder.has_ended()
        assert (holder.ctl.wait(PATIENCE_S), "command was stopped" in holder.ctl.stderr.read()) == (1, True)
    assert f"bob took over lock {three.name!r}" in events_of(three.bob, three.name)


def test_a_holder_that_loses_the_quorum_is_stopped_before_another_gets_the_lock(three) -> None:
    with holding(three.ann, three.name, "3s", f"trap '' TERM; {HOLDING}") as holder, apart(three.ann):
        assert gets(three.bob, three.name)
        assert holder.has_ended()
        assert (holder.ctl.wait(PATIENCE_S), "command was stopped" in holder.ctl.stderr.read()) == (1, True)


def test_a_release_that_cannot_commit_is_a_failure(three) -> None:
    with holding(three.ann, three.name, script="echo $PPID $$ $$; read line") as holder, apart(three.ann):
        _, complaint = holder.ctl.communicate("\n", PATIENCE_S)
        assert (holder.ctl.returncode, "release did not commit" in complaint) == (1, True)


def test_without_a_quorum_the_command_does_not_run(three) -> None:
    three.ann.configure("strict_timeout", "1s")
    with apart(three.bob, three.cat):
        assert "Too few" in three.ann.refusal("lock", three.name, "--", "echo", "ran")
    settle(three.ann, three.bob)
    assert gets(three.bob, three.name, timeout_s=0)
