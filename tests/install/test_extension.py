"""The FUSE extension is compiled where it is first needed. Each test has a copy of the package that lacks it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import oceanfs

CHECK = """
import sys
from oceanfs.mount.preflight import CannotMount, check_fuse
try:
    check_fuse(allow_other=False)
except CannotMount as error:
    sys.exit(str(error))
"""


@pytest.fixture
def site(tmp_path, fuse):
    shutil.copytree(Path(oceanfs.__file__).parent, tmp_path / "oceanfs", ignore=shutil.ignore_patterns("*.so"))
    return tmp_path


def check(site, **variables):
    command = [sys.executable, "-c", CHECK]
    return subprocess.run(command, cwd=site, env=os.environ | variables, capture_output=True, text=True, check=False)


def test_it_compiles_with_no_warning_and_then_needs_no_compiler(site):
    assert check(site, CC="cc -Wall -Wextra -Werror -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2").stderr == ""
    assert check(site, CC="no-such-compiler").returncode == 0


def test_without_a_compiler_the_refusal_says_what_to_install(site):
    refusal = check(site, CC="no-such-compiler").stderr
    assert "no-such-compiler: No such file or directory" in refusal and " gcc" in refusal


def test_a_changed_source_is_compiled_again_and_its_error_is_quoted(site):
    assert check(site).returncode == 0
    with (site / "oceanfs/mount/extension.c").open("a") as source:
        source.write("#error on purpose\n")
    assert "on purpose" in check(site).stderr


def test_it_loads_where_it_cannot_be_kept(site):
    shutil.rmtree(site / "oceanfs/mount/__pycache__", ignore_errors=True)
    (site / "oceanfs/mount/__pycache__").symlink_to("nowhere/to/write")
    assert check(site).returncode == 0
    assert list(site.rglob("*.so")) == []
