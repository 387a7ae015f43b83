from itertools import pairwise
from random import Random

from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.locking.promises import MAX_KEYS, MAX_RANGES, PromisedRegions
from oceanfs.locking.ranges import LockRange, RangeSet, Region


def test_a_set_of_ranges_behaves_as_a_mode_for_each_byte() -> None:
    random, ranges, modes = Random(0), RangeSet(), dict[int, bool]()
    for _ in range(3000):
        first = random.randrange(20)
        given = LockRange(first, first + random.randrange(6), random.random() < 0.5)
        span, mode = range(given.first, given.last + 1), given.is_exclusive
        assert ranges.covers(given) == all(at in modes and modes[at] >= mode for at in span)
        assert bool(ranges.conflict(given)) == any(at in modes and (modes[at] or mode) for at in span)
        change, outcome = random.choice([
            (ranges.put, lambda old, mode: mode),
            (ranges.add, lambda old, mode: old or mode),
            (ranges.remove, lambda old, mode: None),
            (ranges.make_way_for, lambda old, mode: None if mode or old is None else False),
        ])  # fmt: skip
        change(given)
        changed = modes | {at: outcome(modes.get(at), mode) for at in span}
        modes = {at: each for at, each in changed.items() if each is not None}
        assert {at: each.is_exclusive for each in ranges for at in range(each.first, each.last + 1)} == modes
        assert all(a.last + (a.is_exclusive == b.is_exclusive) < b.first for a, b in pairwise(ranges))


def test_promises_are_bounded_and_the_least_used_go_first() -> None:
    def region(number: int, at: int = 0) -> Region:
        return Region((b"%d" % number,), LockRange(at, at, True))

    promises = PromisedRegions()
    for number in range(MAX_KEYS + 1):
        promises.add(region(number))
        assert promises.cover(region(0))
    assert [promises.cover(region(number)) for number in (1, 2)] == [False, True]
    promises.note_writes(region(0), writes := Vector({DeviceId(b"ann"): 1}))
    for at in range(1, MAX_RANGES + 1):
        promises.add(region(0, 2 * at))
    assert not promises.cover(region(0)) and promises.cover(region(0, 2 * MAX_RANGES))
    assert promises.unseen(region(0)) == [writes]
