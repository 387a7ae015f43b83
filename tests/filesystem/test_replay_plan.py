"""Plans are followed on a model of a filesystem, which refuses what the kernel would."""

import random
import stat

import pytest

from oceanfs.filesystem.replay.plan import RemoteChange, ReplayAction, ReplayPlan, Step
from oceanfs.volume.inode import ROOT, Ino, Link

Entries = dict[Link, Ino]
FIRST_FILE = 1000
"""Inodes below this number are directories."""


def kind_of(ino: int) -> int:
    return stat.S_IFDIR if ino < FIRST_FILE else stat.S_IFREG


def planned(old: Entries, new: Entries, heirs: dict | None = None, *, is_save: bool = False) -> list[Step]:
    parents = {ino: link.parent for link, ino in new.items()}
    plan = ReplayPlan(parents.get, lambda ino: (heirs or {}).get(ino, ino))
    lost, gained = ({ino: [] for ino in (*old.values(), *new.values())} for _ in range(2))
    for ours, theirs, links in ((old, new, lost), (new, old, gained)):
        for link, ino in ours.items():
            links[ino] += [link] * (theirs.get(link) != ino)
    existing = set(old.values())
    for ino in sorted(lost):
        plan.add(RemoteChange(ino, kind_of(ino), tuple(lost[ino]), tuple(gained[ino]), ino not in existing, is_save))
    return list(plan.steps())


def followed(old: Entries, new: Entries, steps: list[Step]) -> Entries:
    entries = dict(old)
    for action, ino, kind, source, target, replaced in steps:
        if source is not None and ino is not None:
            assert entries.pop(source) == ino
        if action is ReplayAction.REMOVE:
            assert not any(link.parent == ino for link in entries), "a directory must be empty"
        if target is not None:
            assert entries.get(target) == (replaced and replaced.ino)
            assert not replaced or stat.S_IFDIR not in (kind, replaced.kind)
            above, places = target.parent, {each: link for link, each in entries.items()}
            while above != ROOT:  # A directory that is missing, or is the one being moved, has no place.
                above = places[above].parent
            entries[target] = ino or new[target]
    return entries


def random_tree(chance: random.Random) -> Entries:
    entries, directories = {}, [ROOT]
    files = [chance.randrange(FIRST_FILE, FIRST_FILE + 6) for _ in range(chance.randrange(8))]
    for ino in [*chance.sample(range(2, 9), chance.randrange(8)), *files]:
        if (link := Link(chance.choice(directories), chance.choice([b"a", b"b", b"c"]))) not in entries:
            entries[link] = ino
            directories += [ino] * (ino < FIRST_FILE)
    return entries


@pytest.mark.parametrize("is_save", [False, True])
def test_any_tree_becomes_any_other_by_calls_that_a_kernel_allows(is_save: bool) -> None:
    for seed in range(3000):
        chance = random.Random(seed)
        old, new = random_tree(chance), random_tree(chance)
        assert followed(old, new, planned(old, new, is_save=is_save)) == new, seed


def test_a_long_chain_of_renames_needs_no_temporary_name_and_a_circle_needs_one() -> None:
    def numbered(shift: int, modulus: int) -> Entries:
        return {Link(ROOT, b"%d" % ((n + shift) % modulus)): FIRST_FILE + n for n in range(3000)}

    assert len(planned(numbered(0, 9999), numbered(1, 9999))) == 3000
    assert len(planned(numbered(0, 3000), numbered(1, 3000))) == 3001


def test_a_new_tree_is_made_one_level_at_a_time() -> None:
    new = {Link(ROOT, b"a"): 5, Link(5, b"b"): 4, Link(4, b"c"): 1001, Link(ROOT, b"d"): 6, Link(6, b"e"): 1002}
    assert [step.target.name for step in planned({}, new)] == [b"a", b"d", b"b", b"e", b"c"]


def test_a_name_that_two_devices_made_is_not_removed_when_a_merge_makes_one_of_them() -> None:
    old, new = ({Link(ROOT, b"d"): 2 + n, Link(ROOT, b"f"): 1000 + n} for n in range(2))
    assert planned(old, new, {2: 3, 1000: 1001}) == [Step(ReplayAction.WRITE, 1001, stat.S_IFREG)]
