"""More tentative updates than a device merges unasked, all written on an outdated version."""

import pytest

from oceanfs.workspace.view import LONG_BACKLOG_UPDATES
from testkit.devices import Fleet, settle, wait_for, wait_until_connected
from tests.trees import texts


@pytest.mark.parametrize("has_quorum", [True, False])
def test_a_long_backlog_is_shown_whether_or_not_it_can_commit(fleet: Fleet, has_quorum: bool) -> None:
    ann = fleet.founder().mount()
    bob, cat = (fleet.invited(ann, name, voter=False).mount() for name in ("bob", "cat"))
    wait_until_connected(ann, bob, cat)
    settle(ann, bob, cat)
    bob.go_offline()
    saves = {f"file-{number}": str(number) for number in range(LONG_BACKLOG_UPDATES + 10)}
    for name, text in saves.items():
        (bob.root / name).write_text(text)
        bob.client.diff("@now")  # publishes
    assert bob.status().own_pending >= len(saves)
    (cat.root / "meanwhile").write_text("here")
    settle(ann, cat)
    if not has_quorum:
        ann.go_offline()
    bob.go_online()
    expected = {**saves, "meanwhile": "here"}
    wait_for(lambda: texts(bob.root) == texts(cat.root) == expected, "both sides' work")
    ann.go_online()
    settle(ann, bob, cat)
    assert texts(ann.root) == expected
