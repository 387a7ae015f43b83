"""Runs git with none of the user's settings."""

import os
from pathlib import Path

from tests.devices import Argument, run


def git(directory: Path, *arguments: Argument) -> str:
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    identity = ("-c", "user.name=Ann", "-c", "user.email=ann@example.org")
    return run("git", *identity, *arguments, cwd=directory, env=environment).stdout
