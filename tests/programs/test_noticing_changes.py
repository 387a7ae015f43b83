"""Programs that go by a file's size and times notice a change that came from elsewhere, or from a merge."""

import os
import sys

import pytest

from testkit.devices import run
from testkit.git import git, git_script

MAKEFILE = "built: module.py\n\tcp module.py built\n"
BORG = {"PATH": os.environ["PATH"], "BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK": "yes"}


class Programs:
    """Each keeps what it has made of the file outside the volume, as on one machine alone."""

    def __init__(self, directory, home):
        self._directory, self._home, self._runs = directory, home, 0
        home.mkdir()
        (home / "Makefile").write_text(MAKEFILE.replace("module.py", str(directory / "module.py")))
        self._borg("init", "--encryption=none", "backups")

    def views(self):
        """The text that each of them takes the file to have."""
        self._runs += 1
        home, name = self._home, f"backups::{self._runs}"
        run("make", cwd=home)
        run("rsync", "-a", self._directory / "module.py", home / "mirror")
        self._borg("create", name, self._directory)
        script = "import module; print(f'x = {module.x}\\n\\n\\ny = {module.y}')"
        environment = {"PYTHONPATH": str(self._directory), "PYTHONPYCACHEPREFIX": str(home)}
        return {
            "make": (home / "built").read_text(),
            "rsync": (home / "mirror").read_text(),
            "borg": self._borg("extract", "--stdout", name, "sh:**/module.py"),
            "python": run(sys.executable, "-Sc", script, env=environment).stdout,
        }

    def _borg(self, *arguments):
        return run("borg", *arguments, cwd=self._home, env={**BORG, "HOME": str(self._home)}).stdout


def text(x, y):
    return f"x = {x}\n\n\ny = {y}\n"


@pytest.mark.parametrize("is_merged", [True, False], ids=["merged", "late"])
def test_make_rsync_borg_and_python_notice(pair, tmp_path, is_merged):
    (pair.here / "module.py").write_text(text(1, 1))
    programs = [Programs(pair.here, tmp_path / "ann"), Programs(pair.there, tmp_path / "bob")][: 1 + is_merged]
    pair.settle()
    pair.bob.go_offline()
    (pair.there / "module.py").write_text(text(1, 2))
    if is_merged:
        (pair.here / "module.py").write_text(text(2, 1))
    (pair.here / "newest").touch()  # borg does not trust the times of the newest file
    for each in programs:
        each.views()
    pair.bob.go_online()
    pair.settle()
    for each in programs:
        assert each.views() == dict.fromkeys(("make", "rsync", "borg", "python"), text(1 + is_merged, 2))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("work", ["sed -i 's/x = 1/x = 2/' module.py; git commit -qam x", "git status"])
def test_git_notices_an_edit_of_the_same_size_in_the_same_second(pair, order, work):
    (pair.here / "module.py").write_text(text(1, 1))
    git_script(pair.here, "git init -q --template=; git add .; git commit -qm base")
    pair.settle()
    pair.bob.go_offline()
    editing, committing = (pair.here, pair.there)[::order]
    (editing / "module.py").write_text(text(1, 2))
    git_script(committing, f"{work}; touch -d '5 seconds' .git/index")  # as if git had looked again later
    pair.ann.sync()
    pair.bob.go_online()
    pair.settle()
    for side in (pair.here, pair.there):
        assert git(side, "--no-optional-locks", "status", "--porcelain") == " M module.py\n"
