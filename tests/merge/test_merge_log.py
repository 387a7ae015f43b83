"""The record of what was merged unasked."""

from oceanfs.volume import merge_log
from oceanfs.volume.extents import read_content
from oceanfs.volume.keys import VOLUME, KeyKind
from oceanfs.volume.merge_log import MergeSide, forget_merges, list_merges, side_of
from oceanfs.volume.records import Records
from tests.merge.fleet import Fleet

TEXT = b"".join(b"line %d\n" % number for number in range(40))


def edit(device, path, line):
    device.put(path, device.contents()[path].replace(b"line %d\n" % line, b"%s %d\n" % (device.name.encode(), line)))
    device.publish()
    return device.contents()[path]


def started(*paths):
    fleet = Fleet(2)
    for path in paths:
        fleet.devices[0].put(path, TEXT)
    fleet.settle()
    return fleet


def merge_once(fleet, path, line=0):
    for offset, device in enumerate(fleet.devices):
        edit(device, path, line + 20 * offset)
    fleet.settle()


def listed(device):
    records = device.layers.shared
    return [records.path_of(records.current_of(merge.lineage)).decode() for merge in list_merges(records)]


def test_several_saves_made_while_away_are_one_merge():
    a, b = (fleet := started("file")).devices
    ours, theirs = edit(a, "file", 0), [edit(b, "file", line) for line in (10, 20, 30)][-1]
    fleet.settle()
    (merge,) = list_merges(records := b.layers.shared)
    sides = [read_content(b.node_store, side_of(records, merge, side).content, 0, 1 << 20) for side in MergeSide]
    assert (merge.device, sides) == ("b", [TEXT, ours, theirs, b.contents()["file"]])


def test_the_oldest_give_way_and_one_busy_file_does_not_push_out_the_others(monkeypatch):
    monkeypatch.setattr(merge_log, "MAX_MERGES", merge_log.MAX_MERGES_OF_A_FILE + 2)
    a, _ = (fleet := started("old", "quiet", "busy", "new")).devices
    for path, line in [("old", 0), ("quiet", 0), *(("busy", line) for line in range(9)), ("new", 0)]:
        merge_once(fleet, path, line)
    assert listed(a) == ["new", *["busy"] * merge_log.MAX_MERGES_OF_A_FILE, "quiet"]
    assert len(list(a.layers.shared.scan(VOLUME, KeyKind.MERGE))) == merge_log.MAX_MERGES * (1 + len(MergeSide))


def test_the_sides_have_a_budget_and_a_merge_beyond_it_is_listed_without_them(monkeypatch):
    monkeypatch.setattr(merge_log, "MAX_KEPT_BYTES", 9 * len(TEXT))
    a, _ = (fleet := started("1", "2", "3")).devices
    a.put("large", TEXT + b"".join(b"more %d\n" % number for number in range(200)))
    fleet.settle()
    for path in ("1", "2", "3", "large"):
        merge_once(fleet, path)
    assert listed(a) == ["large", "3", "2"]
    assert side_of(a.layers.shared, list_merges(a.layers.shared)[0], MergeSide.THEIRS) is None


def test_forgetting_goes_by_age_and_merges_with_what_others_did():
    a, b = (fleet := started("old", "new")).devices
    merge_once(fleet, "old")
    merge_once(fleet, "new")
    forget_merges(b.layers.shared, list_merges(Records(b.working.base))[0].time_ns)
    a.put("other", b"")
    fleet.settle()
    assert listed(a) == ["new"]
