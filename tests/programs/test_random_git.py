"""Seeded runs of `git_histories`. OCEANFS_GIT_SEEDS is a count, or FIRST:STOP."""

import os
import shutil

import pytest

from tests.programs.git_histories import GitHistory
from tests.programs.repositories import Shared

SEEDS = range(*map(int, os.environ.get("OCEANFS_GIT_SEEDS", "6").split(":")))
ONCE_FAILED = [68, 202, 297, 431, 445]


@pytest.mark.parametrize("seed", sorted({*SEEDS, *ONCE_FAILED}))
def test_random_commands_on_two_devices_leave_a_repository_that_git_can_go_on_with(pair, seed):
    history = GitHistory(shared := Shared(pair), seed)
    try:
        history.run()
    except AssertionError as failure:
        failure.add_note("\n".join(history.log))
        raise
    shutil.rmtree(shared.ann.path)
