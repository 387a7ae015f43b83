"""Random git commands on two devices that part and meet, and what must hold after each meeting.

Every line that anyone writes is a word of its own, so a change can be followed wherever it goes.
"""

import random
import re
from dataclasses import dataclass
from itertools import count

from testkit.git import git_script, try_git
from tests.programs.repositories import Clone, Shared

BRANCHES = ["main", "topic", "next", "topic/one"]
COMMANDS = {
    "git add -A": 4,
    "git add FILE": 3,
    "git commit -m WORD": 4,
    "git commit -am WORD": 6,
    "git add -A && git commit -m WORD": 8,
    "git commit --amend -am WORD": 1,
    "touch FILE; git status": 3,
    "git switch -c BRANCH": 3,
    "git switch BRANCH": 4,
    "git switch --detach": 1,
    "git merge BRANCH": 4,
    "git rebase BRANCH": 2,
    "git cherry-pick BRANCH": 1,
    "git merge --abort || git rebase --abort || git cherry-pick --abort": 1,
    "git stash push -m WORD": 2,
    "git stash push -um WORD": 1,
    "git stash pop": 2,
    "git reset HEAD~": 1,
    "git reset --hard": 1,
    "git checkout -- FILE": 1,
    "git mv FILE WORD": 1,
    "git rm FILE": 1,
    "git branch -D BRANCH": 1,
    "git tag WORD": 1,
    "git gc": 1,
    "git reflog expire --expire=now HEAD main || true; git gc --prune=now": 1,
}
IN_PROGRESS = ["MERGE_HEAD", "CHERRY_PICK_HEAD", "rebase-merge"]
_WORD = re.compile(r"^w\d+$", re.MULTILINE)


@dataclass
class Seen:
    """One device's repository at one moment."""

    commits: set[str]
    stashes: set[str]
    committed: set[str]
    """The words of the commit that is checked out."""
    files: dict[str, set[str]]
    status: list[str]
    is_in_progress: bool

    @classmethod
    def of(cls, clone: Clone) -> "Seen":
        paths = [path for path in clone.path.rglob("*") if ".git" not in path.parts and path.is_file()]
        return cls(
            {*clone.git("rev-list", "--branches", "--tags", "HEAD").split()},
            {*clone.git("stash", "list", "--format=%H").split()},
            {*_WORD.findall(try_git(clone.path, "grep", "-h", "", "HEAD").stdout)},
            {str(path.relative_to(clone.path)): {*_WORD.findall(path.read_text())} for path in paths},
            clone.git("--no-optional-locks", "status", "--porcelain", "-uall", "--no-renames").splitlines(),
            any((clone.path / ".git" / name).exists() for name in IN_PROGRESS),
        )

    @property
    def words(self) -> set[str]:
        return set().union(*self.files.values())

    @property
    def staged(self) -> set[str]:
        return {line[3:] for line in self.status if line[0] not in " ?"}


class GitHistory:
    def __init__(self, shared: Shared, seed: int) -> None:
        self._shared, self._random, self._numbers = shared, random.Random(seed), count()
        self._clones = [shared.ann, shared.bob]
        self.log: list[str] = []
        self._earlier_conflicts = 0

    def run(self) -> None:
        for name in ("one", "two", "dir/three"):
            (self._shared.ann.path / name).write_text("".join(f"{self._word()}\n" for _ in range(12)))
        self._shared.ann.run("git commit -qam words; git branch next")
        self._shared.pair.settle()
        for _ in range(self._random.randint(1, 3)):
            if self._random.random() < 0.75:
                self._part_and_meet()
            else:
                self._work_connected()
        self._join_tips()

    def _part_and_meet(self) -> None:
        with self._shared.apart():
            self.log.append("apart")
            self._earlier_conflicts = len(self._file_conflicts())
            start, first_word = Seen.of(self._shared.ann), next(self._numbers)
            for clone in self._clones:
                for _ in range(self._random.randint(0, 7)):
                    self._step(clone)
            sides = [Seen.of(clone) for clone in self._clones]
        result = self._sound()
        for side, other in (sides, sides[::-1]):
            wanted = side.commits - (start.commits - other.commits)
            assert wanted <= result.commits, f"commits on no branch: {wanted - result.commits}"
            loose = {word for word in side.words - side.committed if int(word[1:]) > first_word}
            assert side.is_in_progress or loose <= result.words, f"lost: {loose - result.words}"
        kept = (sides[0].stashes & sides[1].stashes) | (sides[0].stashes | sides[1].stashes) - start.stashes
        assert result.stashes == kept, f"stashes: {result.stashes} for {kept}"
        self._check_status(start, sides, result)

    def _check_status(self, start: Seen, sides: list[Seen], result: Seen) -> None:
        if not any(side.status for side in sides):
            assert not result.status, f"nobody left a change, yet: {result.status}"
            assert len(self._file_conflicts()) <= self._earlier_conflicts, self._file_conflicts()
        assert result.staged <= sides[0].staged | sides[1].staged, f"nobody staged all of {result.staged}"
        added = set().union(*(side.words - side.committed for side in sides))
        removed = set().union(*((side.committed | start.words) - side.words for side in sides if side.status))
        changed = {line[3:] for side in sides for line in side.status}
        copies = self._file_conflicts()
        for line in result.status:
            path, words = line[3:], result.files.get(line[3:], set())
            is_explained = path in changed or words & added or re.sub(r"\.conflict-.*", "", path) in changed
            assert is_explained or removed or any(side.is_in_progress for side in sides), f"nobody made {line!r}"
        reverted = result.committed - result.words - removed
        assert not reverted or copies or any(side.is_in_progress for side in sides), f"reverted: {reverted}"

    def _file_conflicts(self) -> list[str]:
        return [each.path for each in self._shared.conflicts() if not each.command]

    def _work_connected(self) -> None:
        """Neither waits for the other, so commands may cross."""
        self.log.append("connected")
        for _ in range(self._random.randint(2, 8)):
            self._step(self._random.choice(self._clones))
        self._shared.pair.settle()
        self._sound()

    def _sound(self) -> Seen:
        for clone in self._clones:
            assert clone.git("fsck", "--full", "--strict", "--no-dangling") == ""
        ann, bob = map(Seen.of, self._clones)
        assert ann == bob, f"{ann} on one device, {bob} on the other"
        conflicts = self._shared.conflicts()
        assert len([each for each in conflicts if each.command or "/.git" in each.path]) <= 1, conflicts
        return ann

    def _join_tips(self) -> None:
        clone = self._random.choice(self._clones)
        finishing = "git add -A; git commit -m end; git rebase --quit; git cherry-pick --quit"
        git_script(clone.path, f"set +e; {finishing}", code=None)
        for branch in clone.git("branch", "--list", "*.conflict-*", "--format=%(refname:short)").split():
            merging = try_git(clone.path, "merge", branch)
            assert merging.returncode == 0 or "CONFLICT" in merging.stdout, merging
            git_script(clone.path, "git add -A; git commit -m joined || true")
        clone.run("echo > last; git add last; git commit -qm last")
        assert clone.git("show", "--name-only", "--format=").split() == ["last"]
        self._shared.pair.settle()
        self._shared.check([])
        assert [each for each in self._shared.conflicts() if each.command] == []

    def _step(self, clone: Clone) -> None:
        chance = self._random
        files = sorted(name for name in clone.git("ls-files").split() if (clone.path / name).is_file()) or ["one"]
        if chance.random() < 0.4:
            line, file = chance.randint(1, 12), chance.choice(files)
            edits = ["sed -i 'LINEs/.*/WORD/' FILE", "text=$(sed 'LINEs/.*/WORD/' FILE); echo \"$text\" > FILE"] * 3
            script = chance.choice([*edits, "echo WORD > WORD", "mkdir -p dir; echo WORD > dir/WORD", "rm FILE"])
        else:
            line, file, (script,) = 0, chance.choice(files), chance.choices([*COMMANDS], [*COMMANDS.values()])
        values = {"LINE": line, "FILE": file, "WORD": self._word(), "BRANCH": chance.choice(BRANCHES)}
        for name, value in values.items():
            script = script.replace(name, str(value))
        result = git_script(clone.path, script, code=None)
        assert ".lock" not in result.stderr or "cannot lock ref" in result.stderr, result
        is_published = chance.random() < 0.7
        if is_published:
            clone.device.client.last_update()
        self.log.append(f"{clone.device}: {script} -> {result.returncode}{'' if is_published else ' ...'}")

    def _word(self) -> str:
        return f"w{next(self._numbers)}"
