"""How long a waiting process holds its repository. The time limits are zero, so every wait is a long one."""

import subprocess
from contextlib import closing

import pytest

from oceanfs.filesystem import git_commands, processes
from oceanfs.filesystem.git_commands import GitCommands
from oceanfs.filesystem.processes import ProcessTable
from testkit.devices import wait_for
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver


class Waiting:
    """A real git process, and a repository in memory in which it is said to open files."""

    def __init__(self, child):
        self.child, self.disk = child, WorkingCopyDriver(MemoryStore())
        self.processes = ProcessTable(self._forget)
        self.commands = GitCommands(self.disk.working, self.processes)
        self.process = self.processes.of(child.pid)
        self.disk.mkdir(".git")
        self.disk.create(".git/HEAD")

    def _forget(self, process):
        self.commands.forget(process)

    def open(self, name, *, is_writing, is_known=True):
        if self.disk.layers.find(f".git/{name}".encode()) is None:
            self.disk.create(f".git/{name}")
        place = self.disk.ino(f".git/{name}"), self.disk.place(f".git/{name}")
        self.commands.note_open(self.process if is_known else None, *place, is_writing=is_writing)

    def is_held(self):
        self.disk.files.in_progress.end_commands()
        return bool(self.disk.files.in_progress.commands)


@pytest.fixture
def git(monkeypatch, tmp_path):
    monkeypatch.setattr(git_commands, "IDLE_S", 0)
    monkeypatch.setattr(git_commands, "MAX_LOCK_S", 0)
    with subprocess.Popen(["git", "stripspace"], stdin=subprocess.PIPE, cwd=tmp_path) as child:
        waiting = Waiting(child)
        with closing(waiting.processes):
            wait_for(lambda: waiting.processes.git_command_of(waiting.process), "git to start")
            waiting.open("HEAD", is_writing=False)
            yield waiting


@pytest.mark.parametrize("name", ["index.lock", "COMMIT_EDITMSG", "ORIG_HEAD"])
def test_a_command_that_has_a_lock_or_changed_something_holds_until_it_ends(git, name):
    git.open(name, is_writing=True)
    assert git.is_held()
    git.child.communicate()
    assert not git.is_held()


def test_a_command_that_only_read_and_refreshed_the_index_lapses(git):
    git.open("index.lock", is_writing=True)
    git.disk.rename(".git/index.lock", ".git/index")
    assert not git.is_held()


def test_a_lock_lapses_if_its_maker_is_unknown_and_reading_it_holds_nothing(git):
    git.open("index.lock", is_writing=True, is_known=False)
    git.open("index.lock", is_writing=False)
    assert not git.is_held()


def test_a_waiting_command_is_not_forgotten_for_busier_processes(git, monkeypatch):
    monkeypatch.setattr(processes, "MAX_PROCESSES", 2)
    git.open("index.lock", is_writing=True)
    with subprocess.Popen("cat", stdin=subprocess.PIPE) as one, subprocess.Popen("cat", stdin=subprocess.PIPE) as two:
        assert git.processes.of(one.pid) and git.processes.of(two.pid)
        assert git.is_held()
