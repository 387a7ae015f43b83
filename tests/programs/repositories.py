"""One git repository, as two devices show it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from oceanfs.api.files import Conflict
from testkit.devices import Device, Pair
from testkit.git import git, git_script

START = """
git init -q --initial-branch=main --template= $OPTIONS
mkdir dir
for name in one two dir/three; do seq -f "$name %g" 9 > $name; done
git add . && git commit -qm base
"""


class Clone:
    def __init__(self, device: Device, path: Path) -> None:
        self.device, self.path = device, path

    def git(self, *arguments: str) -> str:
        return git(self.path, *arguments)

    def run(self, script: str) -> None:
        """Each line makes an update of its own."""
        for line in filter(str.strip, script.splitlines()):
            git_script(self.path, line)
            self.device.client.last_update()

    def status(self) -> list[str]:
        return sorted(self.git("status", "--porcelain", "--untracked-files=all").splitlines())

    def subjects(self, *revisions: str) -> set[str]:
        return set(self.git("log", "--format=%s", *revisions).splitlines())


class Shared:
    def __init__(self, pair: Pair, name: str = "repo", options: str = "") -> None:
        self.pair, self.prefix = pair, f"{pair.here.name}/{name}"
        self.ann, self.bob = Clone(pair.ann, pair.here / name), Clone(pair.bob, pair.there / name)
        self.ann.path.mkdir()
        git_script(self.ann.path, START.replace("$OPTIONS", options))

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Ann's work commits first."""
        self.pair.settle()
        self.pair.bob.go_offline()
        yield
        self.pair.ann.sync()
        self.pair.bob.go_online()
        self.pair.settle()

    def part(self, ann: str, bob: str) -> None:
        with self.apart():
            self.ann.run(ann)
            self.bob.run(bob)

    def conflicts(self) -> list[Conflict]:
        found = self.pair.bob.client.conflicts()
        return [each for each in found if f"{each.path}/".startswith(f"{self.prefix}/")]

    def check(self, status: list[str]) -> None:
        for clone in (self.bob, self.ann):
            clone.git("fsck", "--full", "--strict")
            assert (found := clone.status()) == status, f"{clone.device} shows {found}"

    def settle_conflict(self) -> None:
        """With the command that is shown."""
        (conflict,) = self.conflicts()
        assert conflict.path == self.prefix and conflict.command, conflict
        git_script(self.bob.path, conflict.command)
        self.pair.settle()
        assert self.conflicts() == [], self.conflicts()
