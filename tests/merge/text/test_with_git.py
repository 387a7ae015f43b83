"""`tools/simulate merges` makes longer runs."""

import subprocess
import sys

from testkit.git import git
from testkit.merge_comparison import compare, random_case

SEEDS_THAT_ONCE_DIFFERED = 14737, 14759, 65948


def test_random_edits_never_merge_otherwise_than_in_git(tmp_path):
    outcomes, differing = compare(map(random_case, [*range(300), *SEEDS_THAT_ONCE_DIFFERED]), tmp_path)
    assert differing == []
    assert outcomes["both"] > 5 * outcomes["only git"] > 0


def test_the_tool_replays_a_repositorys_merge_commits(tmp_path):
    def commit(prose, settings):
        (tmp_path / "prose").write_text(prose)
        (tmp_path / "a.json").write_text(settings)
        git(tmp_path, "add", ".")
        git(tmp_path, "commit", "-m", "Edit")

    git(tmp_path, "init", "--initial-branch=main", "--template=")
    commit("a\nb\nc\n", '{\n"a": 1,\n"b": 1\n}\n')
    git(tmp_path, "branch", "side")
    commit("A\nb\nc\n", '{\n"port": 1,\n"a": 1,\n"b": 1\n}\n')
    git(tmp_path, "switch", "side")
    commit("a\nb\nC\n", '{\n"a": 1,\n"port": 2,\n"b": 1\n}\n')
    git(tmp_path, "merge", "main")
    assert subprocess.check_output([sys.executable, "-m", "testkit", "merges", tmp_path], text=True) == (
        "2 files. Merged by both 1, only git 1, only OceanFS 0, neither 0. Different results: 0.\n"
    )
