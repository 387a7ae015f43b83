"""Runs git with none of the user's settings."""

import os
from pathlib import Path

from testkit.devices import Argument, Result, run

ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_EDITOR": "true",
    "GIT_ALLOW_PROTOCOL": "file",
    **{f"GIT_{who}_NAME": "Ann" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "ann@example.org" for who in ("AUTHOR", "COMMITTER")},
}


def git(directory: Path, *arguments: Argument) -> str:
    return run("git", *arguments, cwd=directory, env=ENVIRONMENT).stdout


def try_git(directory: Path, *arguments: Argument) -> Result:
    return run("git", *arguments, cwd=directory, env=ENVIRONMENT, code=None)


def git_script(directory: Path, script: str, code: int | None = 0) -> Result:
    return run("bash", "-ec", script, cwd=directory, env=ENVIRONMENT, code=code)
