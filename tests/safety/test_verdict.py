"""Work is called safe only if losing any one disk would lose nothing."""

from dataclasses import replace

import pytest

from oceanfs.api.status import Caution
from oceanfs.disks.identity import DiskIdentity, Medium
from oceanfs.dissemination.disk_report import DiskReport
from oceanfs.encoding.shapes import Malformed
from oceanfs.safety.copies import ArchiveCopy, Copies, DeviceCopy, RecoveryKeys, TargetCopy
from oceanfs.safety.verdict import FAULTS, verdict_on
from tests.ui.test_safety import WELL

SDA, SDB, SDC = (DiskIdentity(Medium.LOCAL, b"machine", b"boot", b"kernel", (name,)) for name in (b"a", b"b", b"c"))
MEMORY, UNKNOWN = replace(SDA, medium=Medium.MEMORY, names=()), DiskIdentity()
BUCKET = replace(SDA, medium=Medium.SERVER, names=(), server=b"cloud")
ANN = DeviceCopy("ann", SDA, has_version=True, has_key=True)
OFFLOADED = replace(ANN, has_offloaded=True)
NO_KEY, KEY, WAITING = RecoveryKeys(), RecoveryKeys(works=True, is_kept_apart=True), RecoveryKeys(is_waiting=True)
LEFT = RecoveryKeys(works=True, left_on="the disk of ann")
LAZY = {"is_lazy": True, "has_version": False}


def bob(disk=SDB, name="bob", **changes):
    return replace(ANN, name=name, disk=disk, **changes)


def away(days):
    return {"is_in_reach": False, "heard_ns": 1, "silent_s": days * 86_400}


def archive(need, *disks, version=7, lacking_blocks=0):
    return ArchiveCopy(version, need, tuple(TargetCopy("target", disk) for disk in disks), lacking_blocks)


def copies(*others, own=ANN, archive=None, keys=KEY):
    return Copies(7, own, others, archive, keys)


CASES = {
    "two disks": (copies(bob(), keys=NO_KEY), "safe", "on 2 devices"),
    "one device": (copies(), "one_copy", "only full copy"),
    "two names, one disk": (copies(bob(SDA)), "one_disk", "ann and bob are on the same disk"),
    "a third on a disk of its own": (copies(bob(SDA), bob(SDB, "cat")), "safe", "on 3 devices"),
    "a third on an unknown disk": (copies(bob(), bob(UNKNOWN, "cat")), "safe", "on 3 devices"),
    "an unknown disk": (copies(bob(UNKNOWN)), "unknown_disks", "Nothing shows"),
    "memory": (copies(bob(MEMORY)), "unknown_disks", "bob is in memory"),
    "off since it got the version": (copies(bob(**away(6))), "safe", ""),
    "off for long": (copies(bob(**away(8))), "one_copy", "8 days ago"),
    "off, and behind": (copies(bob(has_version=False, **away(2))), "one_copy", "bob has not been heard from since"),
    "fetching": (copies(bob(has_version=False)), "one_copy", "not reached bob"),
    "damaged there": (copies(bob(is_sound=False)), "one_copy", "copy on bob is damaged"),
    "lazy": (copies(bob(**LAZY)), "one_copy", "disk of ann would lose files"),
    "storage, and no key": (copies(bob(has_key=False), keys=NO_KEY), "only_key", "Losing ann would lose the only key"),
    "storage, and a key": (copies(bob(has_key=False)), "safe", ""),
    "a key that waits": (copies(bob(has_key=False), keys=WAITING), "only_key", "until its export commits"),
    "a key beside the store": (copies(bob(has_key=False), keys=LEFT), "only_key", "is on the disk of ann"),
    "both keys on one disk": (copies(bob(SDA), bob(SDB, "cat", has_key=False), keys=NO_KEY), "only_key", "same disk"),
    "a lazy device's key": (copies(bob(has_key=False), bob(SDC, "cat", **LAZY), keys=NO_KEY), "safe", ""),
    "an archive": (copies(archive=archive(1, SDB)), "safe", "on 1 device and the archive"),
    "a bucket": (copies(archive=archive(1, BUCKET)), "safe", ""),
    "an archive here": (copies(archive=archive(1, SDA)), "one_copy", "own disk"),
    "an archive that needs this disk": (copies(archive=archive(2, SDA, SDB)), "one_copy", "own disk"),
    "an archive that can spare it": (copies(archive=archive(2, SDA, SDB, SDC)), "safe", ""),
    "an archive in memory": (copies(archive=archive(1, MEMORY)), "one_copy", "Nothing shows that the archive"),
    "too few targets": (copies(archive=archive(2, SDB)), "one_copy", "1 of the 2 targets"),
    "an archive that is behind": (copies(archive=archive(1, SDB, version=6)), "one_copy", "has version 6"),
    "an archive with gaps": (copies(archive=archive(1, SDB, lacking_blocks=1)), "one_copy", "lacks data"),
    "an archive and no key": (copies(bob(SDC, **LAZY), archive=archive(1, SDB), keys=NO_KEY), "only_key", "opens it"),
    "offloaded to one disk": (copies(own=OFFLOADED, archive=archive(1, SDB, SDB)), "one_copy", "archive alone"),
    "offloaded to two": (copies(own=OFFLOADED, archive=archive(1, SDB, SDC)), "safe", ""),
    "offloaded, beside a whole copy": (copies(bob(), own=OFFLOADED, archive=archive(1, SDC)), "safe", ""),
    "both offloaded": (copies(bob(has_offloaded=True), own=OFFLOADED), "unknown_disks", "have offloaded"),
}


@pytest.mark.parametrize(("found", "kind", "words"), CASES.values(), ids=CASES)
def test_the_verdict_counts_disks(found, kind, words):
    verdict = verdict_on(WELL, found)
    assert (verdict.kind, verdict.level == "good", words in verdict.detail) == (kind, kind == "safe", True), verdict


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"offline": True, "quorum": False}, "safe"),
        ({"pending": 1, "own_pending": 1}, "uncommitted"),
        ({"pending": 1, "quorum": False}, "uncommitted"),
        ({"unfinished": ("film.mkv",)}, "unfinished"),
        ({"cautions": (Caution("proxy", "", ""),)}, "safe"),
        *(({"cautions": (Caution(kind, "", ""),), "pending": 1}, kind) for kind in FAULTS),
    ],
)
def test_two_copies_are_not_enough_while_work_is_in_neither_or_the_device_is_unwell(changes, kind):
    assert verdict_on(replace(WELL, **changes), copies(bob())).kind == kind


@pytest.mark.parametrize("changes", [{"names": (b"a",) * 257}, {"machine": bytes(9)}])
def test_a_member_cannot_have_the_others_store_a_large_report(changes):
    with pytest.raises(Malformed):
        DiskReport(replace(SDA, **changes))
