"""Patterns mean what they mean to git. OCEANFS_IGNORE_SEEDS=N compares N random files of patterns."""

import os
import re
from itertools import product
from random import Random

import pytest

from oceanfs.volume.ignore import Ignores, lines_of
from testkit.devices import run
from testkit.git import ENVIRONMENT, git
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver

SEEDS = range(int(os.environ.get("OCEANFS_IGNORE_SEEDS", "150")))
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
    for patterns in map(random_patterns, SEEDS):
        ignores = Ignores(patterns)
        kept = {path for path in FILES if not ignores.match(os.fsencode(path), is_directory=False)}
        assert kept == kept_by_git(repository, patterns), patterns


@pytest.mark.parametrize("patterns", USUAL, ids=" ".join)
def test_the_files_that_git_keeps_are_the_ones_shared(repository, patterns):
    disk = WorkingCopyDriver(MemoryStore())
    disk.names.ignores = Ignores(patterns)
    for path in FILES:
        disk.put(path, b"")
    assert {path for path in FILES if disk.layers.shared.find(os.fsencode(path))} == kept_by_git(repository, patterns)


LETTERS = [*"aaabbcZ1.-]![^#:\\*? \t\r\x0b\u00a0\u00e9", "\udce9"]
CLASSES = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit nonsense".split()  # noqa: SIM905


def odd_glob(random, path):
    """The path, with some of its letters replaced by wildcards that may or may not match them."""

    def member():
        low, high = random.choices(LETTERS, k=2)
        return random.choice([low, low, "/", f"\\{low}", f"{low}-{high}", f"[:{random.choice(CLASSES)}:]", "[:"])

    def respelled(letter):
        members = [member() for _ in range(random.randint(0, 2))] + random.choice([[letter], []])
        brackets = f"[{random.choice(['', '', '!', '^'])}{''.join(random.sample(members, len(members)))}]"
        wild = ["*", "*", "**", "***", "?", "??", "/**/", "**/", "/**", f"*{letter}", "", brackets, brackets, brackets]
        return random.choice(wild) if random.random() < 0.35 else random.choice([letter, letter, f"\\{letter}"])

    start, end = random.choice(["", "", "", "/", "!", "!/"]), random.choice([*[""] * 8, "/", " ", "\\ ", "\t", "/ "])
    return start + "".join(map(respelled, path)) + end


def checked_by_git(top, paths):
    """For each path, the line of the pattern that decides, or None."""
    given = b"".join(b"./" + os.fsencode(path) + b"\0" for path in paths)
    command = "git", "check-ignore", "--no-index", "--stdin", "-zvn"
    (listed := top / ".git/paths").write_bytes(given)
    with listed.open("rb") as stdin:
        fields = run(*command, cwd=top, env=ENVIRONMENT, stdin=stdin, code=None).stdout.split("\0")
    return {path: int(line) if line else None for path, line in zip(paths, fields[1::4], strict=True)}


def test_odd_patterns_decide_as_git_check_ignore_says(tmp_path):
    git(tmp_path, "init")
    random, is_directory = Random(0), {"": True}
    while len(is_directory) < 150:
        above = random.choice([path for path in is_directory if is_directory[path] and path.count("/") < 3])
        path = os.path.join(above, "".join(random.choices(LETTERS, k=random.randint(1, 3))))
        if not os.path.lexists(tmp_path / path):
            is_directory[path] = random.random() < 0.3
            (tmp_path / path).mkdir() if is_directory[path] else (tmp_path / path).touch()
    paths, matched = list(is_directory)[1:], 0
    (tmp_path / ".gitignore").write_text("x**/y")
    has_loose_stars = checked_by_git(tmp_path, ["xy"]) == {"xy": 1}  # git's manual says that it should not
    for seed in SEEDS:
        random = Random(seed)
        models = [random.choice([path, os.path.basename(path)]) for path in random.choices(paths, k=6)]
        globs = [odd_glob(random, model) for model in models]
        globs = [glob for glob in globs if has_loose_stars or not re.match(r"[^*?[\\]*[^*?[\\/]\*\*", glob)]
        text = os.fsencode(random.choice(["", "\ufeff"]) + random.choice(["\n", "\r\n"]).join(globs))
        (tmp_path / ".gitignore").write_bytes(text)
        ignores = Ignores(lines_of(text))
        rules = {path: ignores.deciding(os.fsencode(path), is_directory=is_directory[path]) for path in paths}
        places = {path: rule and rule.place for path, rule in rules.items()}
        lines = {path: None if place is None else place + 1 for path, place in places.items()}
        assert lines == checked_by_git(tmp_path, paths), (seed, globs)
        matched += any(lines.values())
    assert matched > len(SEEDS) * 0.9


def test_a_pattern_of_many_stars_does_not_hang():
    ignores = Ignores(["*a" * 40 + "*b", "**/a/" * 40 + "b"])
    assert not ignores.match(b"a" * 255, is_directory=False)
    assert not ignores.match(b"a/" * 200 + b"c", is_directory=False)
