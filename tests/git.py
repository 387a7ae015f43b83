"""Runs git with none of the user's settings."""

import os
from pathlib import Path

from tests.devices import Argument, run

ENVIRONMENT = {"PATH": os.environ["PATH"], "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}


def git(directory: Path, *arguments: Argument) -> str:
    identity = ("-c", "user.name=Ann", "-c", "user.email=ann@example.org")
    return run("git", *identity, *arguments, cwd=directory, env=ENVIRONMENT).stdout
