"""Compares the text merge with `git merge-file`, on random edits and on the merge commits of a repository."""

import os
import subprocess
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from random import Random
from typing import NamedTuple

from oceanfs.merge.text.merging import is_text, merge_text
from testkit.git import ENVIRONMENT

_OUTCOMES = {(True, True): "both", (False, True): "only git", (True, False): "only OceanFS", (False, False): "neither"}
_CODE = [b"", b"", b"}", b"}", b"{", b"    return 0;", b"    i++;", b"    }", b"else"]


class Case(NamedTuple):
    """The three versions of one file to merge."""

    label: str
    name: bytes
    base: bytes
    ours: bytes
    theirs: bytes


class Comparison(NamedTuple):
    """How the two merges fared on a set of cases."""

    outcomes: Counter[str]
    """Cases by who merged them: both, only git, only OceanFS or neither."""
    differing: list[Case]


def compare(cases: Iterable[Case], scratch: Path) -> Comparison:
    comparison = Comparison(Counter(), [])
    for case in cases:
        ours, gits = merge_text(*case[1:]), merged_by_git(case, scratch)
        comparison.outcomes[_OUTCOMES[ours is not None, gits is not None]] += 1
        if ours is not None and gits is not None and ours.data != gits:
            comparison.differing.append(case)
    return comparison


def merged_by_git(case: Case, scratch: Path) -> bytes | None:
    sides = "ours", "base", "theirs"
    for side in sides:
        (scratch / side).write_bytes(getattr(case, side))
    done = subprocess.run(
        ["git", "merge-file", "-p", *sides], cwd=scratch, env=ENVIRONMENT, capture_output=True, check=False
    )
    assert 0 <= done.returncode < 128, done.stderr
    return None if done.returncode else done.stdout


def random_case(seed: int) -> Case:
    """Most files have many equal lines, since that is where two diffs can disagree."""
    random = Random(seed)
    repeated = random.choice([_CODE, [b""], [b"a", b"b"], [b"a", b"b", b"c", b"d", b"e"]])
    unique_share = random.choice([0, 0.3, 0.6, 0.9])

    def some_lines(count: int) -> list[bytes]:
        fresh = (b"line %d" % random.getrandbits(24) for _ in range(count))
        return [line if random.random() < unique_share else random.choice(repeated) for line in fresh]

    def edited(lines: list[bytes], edits: int) -> list[bytes]:
        lines = list(lines)
        for _ in range(edits):
            at = len(lines) if random.random() < 0.1 else random.randint(0, len(lines))
            size, kind = random.choice([1, 1, 1, 2, 3, 8]), random.randrange(6)
            if kind < 4:  # an insertion, a deletion, or a rewrite to the same length or to another
                removed, added = [(0, size), (size, 0), (size, size), (size, random.randint(1, 6))][kind]
                lines[at : at + removed] = some_lines(added)
            else:  # a copy or a move
                block = lines[at : at + size]
                del lines[at : at + size * (kind == 5)]
                to = random.randint(0, len(lines))
                lines[to:to] = block
        return lines

    base = some_lines(random.randint(0, random.choice([6, 20, 60, 300])))
    common = edited(base, random.choice([0, 0, 1]))
    versions = base, *(edited(common, random.choice([1, 1, 2, 4])) for _ in range(2))
    ending, open_share = random.choice([b"\n", b"\n", b"\r\n"]), random.choice([0, 0, 0, 0.5, 1])
    bodies = (ending.join(lines) + ending * (bool(lines) and random.random() >= open_share) for lines in versions)
    return Case(f"seed {seed}", random.choice([b"main.c", b"main.c", b"notes.txt", b"app.log"]), *bodies)


def cases_in(repository: Path) -> Iterator[Case]:
    """Yields each text file that the two parents of a merge commit had changed differently."""

    def git(*arguments: str, check: bool = True) -> bytes:
        return subprocess.run(["git", "-C", repository, *arguments], capture_output=True, check=check).stdout

    def edits(base: str, side: str) -> dict[bytes, list[str]]:
        fields = git("diff-tree", "-r", "-z", "--no-renames", "--diff-filter=M", base, side).split(b"\0")
        rows = zip(fields[:-1:2], fields[1::2], strict=True)
        return {path: row.decode().split()[2:4] for row, path in rows if row.startswith(b":100")}

    for line in git("rev-list", "--all", "--parents", "--min-parents=2", "--max-parents=2").decode().splitlines():
        commit, first, second = line.split()
        bases = git("merge-base", "--all", first, second, check=False).decode().split()
        if len(bases) != 1 or bases[0] in (first, second):
            continue
        ours, theirs = edits(bases[0], first), edits(bases[0], second)
        for path in sorted(ours.keys() & theirs.keys()):
            if len(set(blobs := [*ours[path], theirs[path][1]])) == 3:
                bodies = [git("cat-file", "blob", blob) for blob in blobs]
                if all(map(is_text, bodies)):
                    yield Case(f"{commit[:10]} {os.fsdecode(path)!r}", path.rpartition(b"/")[2], *bodies)
