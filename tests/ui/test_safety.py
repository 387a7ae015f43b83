"""The page says that work is safe only when it is."""

from dataclasses import replace

import pytest

from oceanfs.api.page import ArchiveHealth, Overview
from oceanfs.api.status import MemberStatus, Status
from oceanfs.ui.safety import findings_in, verdict_on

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


def members(**shares):
    """A negative share is that of a device that is away."""
    return tuple(MemberStatus(name, "writer", abs(share), share >= 0, name, 7) for name, share in shares.items())


@pytest.mark.parametrize(
    ("changes", "ending"),
    [
        ({"members": members(ann=1 / 3, bob=1 / 3, cat=-1 / 3)}, "because enough devices are connected to vote."),
        ({"members": members(ann=0.2, bob=0.6, cat=-0.2)}, "still commit, because bob has the deciding vote."),
        ({"members": members(ann=0.2, bob=0.6, cat=-0.2), "byzantine": True}, "enough devices are connected to vote."),
        (
            {"members": members(ann=1 / 3, bob=-1 / 3, cat=-1 / 3), "quorum": False},
            "bob and cat are off or out of reach. New changes will be saved here, but cannot commit until more of the "
            "devices that vote are back.",
        ),
        (
            {"members": members(ann=0, bob=-1), "quorum": False, "role": "reader"},
            "No new version can be confirmed here until bob is back, because it has the deciding vote.",
        ),
        ({"quorum": False}, "cannot commit for now; the warnings say why."),
        ({"members": members(ann=0.6, bob=-0.4), "quorum": False, "halted": True}, "bob is off or out of reach."),
    ],
)
def test_the_page_says_who_is_missing_and_what_follows(changes, ending):
    *_, reach = findings_in(Overview(replace(WELL, **changes), True, True, 0, None))
    assert reach.detail.endswith(ending)
