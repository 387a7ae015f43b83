"""Patterns mean what they mean to git."""

import os
from itertools import product
from random import Random

import pytest

from oceanfs.volume.ignore import Ignores
from tests.git import git
from tests.volume.disk import Disk
from tests.volume.memory import MemoryStore

DIRECTORIES = ["".join(each) for depth in range(3) for each in product(["a/", "logs/", "b.d/"], repeat=depth)]
FILES = [directory + name for directory in DIRECTORIES for name in ("k.txt", "x.o", "b", "two\nlines")]
USUAL = [
    ["*", "!*/", "!*.txt"],
    ["a/**", "!a/k.txt"],
    ["**/logs/**", "!**/logs/b"],
    ["a/**/"],
    ["a/", "!a/k.txt"],
    ["*.o", "!logs"],
    ["/*", "!/a", "/a/*", "!/a/logs"],
]


def random_patterns(seed):
    random, parts = Random(seed), ["a", "logs", "b", "b*", "*", "**", "*.o", "*.txt", "?", "[a-k]*"]

    def pattern():
        start, end = random.choice(["", "", "/", "!", "!", "!/"]), random.choice(["", "", "/"])
        return start + "/".join(random.choices(parts, k=random.choice([1, 1, 2, 3]))) + end

    return [pattern() for _ in range(random.randint(1, 5))]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    git(top := tmp_path_factory.mktemp("repository"), "init")
    for path in FILES:
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).touch()
    return top


def kept_by_git(repository, patterns):
    (listed := repository / ".git/patterns").write_text("".join(each + "\n" for each in patterns))
    return set(git(repository, "ls-files", "-oz", "--exclude-from", listed).split("\0")[:-1])


def test_random_patterns_match_the_paths_that_git_ignores(repository):
    for patterns in map(random_patterns, range(300)):
        ignores = Ignores(patterns)
        kept = {path for path in FILES if not ignores.match(os.fsencode(path), is_directory=False)}
        assert kept == kept_by_git(repository, patterns), patterns


@pytest.mark.parametrize("patterns", USUAL, ids=" ".join)
def test_the_files_that_git_keeps_are_the_ones_shared(repository, patterns):
    disk = Disk(MemoryStore())
    disk.names.ignores = Ignores(patterns)
    for path in FILES:
        disk.put(path, b"")
    assert {path for path in FILES if disk.layers.shared.find(os.fsencode(path))} == kept_by_git(repository, patterns)
