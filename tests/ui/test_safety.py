"""The page says that work is safe only when it is."""

from dataclasses import replace

import pytest

from oceanfs.api.page_results import ArchiveHealth, Overview
from oceanfs.api.results import MemberStatus, Status
from oceanfs.ui.safety import verdict_on

ANN, BOB = (MemberStatus(name, "writer", 0.5, True, name, 7) for name in ("ann", "bob"))
WELL = Status(
    "ann", "", 1, None, 7, "", 0, 0, True, None, 0, 0, (ANN, BOB), "writer", 0, 2, False, None, (), True, False, 0
)
ARCHIVED = ArchiveHealth(2, 3, 3, 7, True, 1, 1000, 0, False)
ALONE = {"members": (ANN,), "copies": 1}


@pytest.mark.parametrize(
    ("changes", "has_key", "archive", "level", "words"),
    [
        ({}, False, None, "good", "safe"),
        ({"offline": True, "quorum": False}, False, None, "good", "safe"),
        ({"own_pending": 1}, True, None, "caution", "being committed"),
        ({"own_pending": 1, "quorum": False}, True, None, "caution", "not committed"),
        ({"copies": 1}, True, None, "caution", "one copy"),
        ({"copies": 1, "members": (ANN, replace(BOB, lazy=True))}, True, None, "caution", "one device"),
        ({"members": (ANN, replace(BOB, role="storage"))}, False, None, "caution", "Only ann has the key"),
        ({"members": (ANN, replace(BOB, role="storage"))}, True, None, "good", "safe"),
        (ALONE, True, None, "caution", "this device only"),
        (ALONE, True, ARCHIVED, "good", "safe"),
        (ALONE, False, ARCHIVED, "caution", "has the key"),
        (ALONE, True, replace(ARCHIVED, version=6), "caution", "one copy"),
        (ALONE, True, replace(ARCHIVED, recoverable=False), "caution", "this device only"),
        ({"damaged_blocks": 1}, True, None, "bad", "damaged"),
        ({"disk_full": True}, True, None, "bad", "full"),
        ({"halted": True}, True, None, "bad", "halted"),
        ({"member": False}, True, None, "bad", "left"),
    ],
)
def test_the_verdict_follows_the_facts(changes, has_key, archive, level, words):
    verdict = verdict_on(Overview(replace(WELL, **changes), True, has_key, 0, archive))
    assert (verdict.level, words in verdict.title) == (level, True), verdict
