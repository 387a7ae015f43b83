import os
import subprocess

import pytest

from oceanfs.history.roster import MAX_NAME_LENGTH
from oceanfs.volume.conflict import conflict_name


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        (b"report.txt", b"report.conflict-pc-1f.txt"),
        (b"Makefile", b"Makefile.conflict-pc-1f"),
        (b".bashrc", b".bashrc.conflict-pc-1f"),
        (b"a.tar.gz", b"a.tar.conflict-pc-1f.gz"),
        (b"uv.lock", b"uv.lock.conflict-pc-1f"),
        (b"\xff\xfe.bin", b"\xff\xfe.conflict-pc-1f.bin"),
    ],
)
def test_a_copy_is_named_after_the_file_and_the_device(name, copy):
    assert conflict_name(name, "pc", "1f") == copy


@pytest.mark.parametrize("name", ["x" * 251 + ".txt", "é" * 127, "x" + "🌊" * 62 + ".txt", "a." + "x" * 253])
@pytest.mark.parametrize("device", ["d" * length for length in (1, 2, 3, 4, MAX_NAME_LENGTH)])
def test_a_long_name_is_cut_between_characters_to_fit(name, device):
    copy = conflict_name(name.encode(), device, "0123abcd")
    assert 250 <= len(copy + b"-journal") <= 255
    assert f".conflict-{device}-0123abcd" in copy.decode()


@pytest.mark.parametrize(
    "branch", ["main", "v1.2", "a.locked", "fix@", "é" * 127, "x." * 127 + "x", "x" + "x." * 126 + "x"]
)
def test_the_copy_of_a_branch_is_a_legal_branch(branch):
    copy = os.fsdecode(conflict_name(os.fsencode(branch), "my-pc_2", "0123abcd"))
    assert subprocess.run(["git", "check-ref-format", f"refs/heads/{copy}"], check=False).returncode == 0
