"""The findings that the page lists below the verdict, and the buttons beside its warnings."""

import re
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import pytest

from oceanfs.api.page import Overview
from oceanfs.api.status import MemberStatus, ProofOfLying, Status
from oceanfs.ui.remedies import Remedy, remedies_for
from oceanfs.ui.safety import findings_in

ANN, BOB = (MemberStatus(name, "writer", 0.5, True, name, 7) for name in ("ann", "bob"))
WELL = Status(
    "ann", "", 1, None, 7, "", 0, 0, True, None, 0, 0, (ANN, BOB), "writer", 0, 2, False, None, (), True, False, 0
)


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
    *_, reach = findings_in(Overview(replace(WELL, **changes), True, False, 0, None))
    assert reach.detail.endswith(ending)


def test_every_button_that_is_chosen_is_one_that_the_page_has_for_a_kind_that_exists():
    script = (files("oceanfs.ui") / "static/remedies.js").read_text()
    overview = Overview(replace(WELL, offline=True), True, False, 0, None)
    kinds = re.findall(
        r"`(\w+)`", (Path(__file__).parents[2] / "docs/commands.md").read_text().split("Kinds of warning")[1]
    )
    chosen = {each.action for kind in (*kinds, "uncommitted") for each in remedies_for(kind, "", overview)}
    assert chosen | {"remove", "go_back"} == set(re.findall(r"^  (\w+): \(.*\) => ", script.split("};")[0], re.M))


def test_a_warning_of_a_lie_offers_to_remove_that_device_alone():
    proofs = tuple(ProofOfLying(name, 1, "", ()) for name in ("bo", "bob"))
    overview = Overview(replace(WELL, proofs=proofs), True, False, 0, None)
    assert remedies_for("lie", "bob broke the rules.", overview) == [Remedy("remove", "bob")]
