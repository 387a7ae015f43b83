"""Two directories count as separate only on evidence."""

from dataclasses import replace

import pytest

from oceanfs.disks.identity import DiskIdentity, Medium, Relation, relation

SAME, IN_DOUBT, SEPARATE = Relation
HERE = DiskIdentity(Medium.LOCAL, b"machine", b"boot", b"kernel", (b"sda",))
NUMBERED = replace(HERE, serials=(b"1",))
ELSEWHERE = replace(HERE, machine=b"other", boot=b"other")
NAS = replace(HERE, medium=Medium.SERVER, names=(), server=b"nas")

CASES = {
    "one disk": (HERE, HERE, SAME),
    "a second disk": (HERE, replace(HERE, names=(b"sdb",)), SEPARATE),
    "a volume that spans both": (HERE, replace(HERE, names=(b"sda", b"sdb")), SAME),
    "another machine": (HERE, ELSEWHERE, SEPARATE),
    "another machine, whose disk has no name": (HERE, replace(ELSEWHERE, names=()), SEPARATE),
    "a container": (HERE, replace(HERE, machine=b"other"), SAME),
    "a container that cannot see its disk": (HERE, replace(HERE, machine=b"other", names=()), IN_DOUBT),
    "a container with a boot id of its own": (HERE, replace(ELSEWHERE, boot=b""), IN_DOUBT),
    "such a container on another kernel": (HERE, replace(ELSEWHERE, boot=b"", kernel=b"other"), SEPARATE),
    "a clone, or this machine before a reboot": (HERE, replace(HERE, boot=b"other", names=(b"sdb",)), IN_DOUBT),
    "a clone with a disk of its own": (NUMBERED, replace(HERE, boot=b"other", serials=(b"2",)), SEPARATE),
    "a disk that was carried over": (NUMBERED, replace(ELSEWHERE, serials=(b"1",)), SAME),
    "memory": (HERE, replace(ELSEWHERE, medium=Medium.MEMORY), IN_DOUBT),
    "a folder shared with a virtual machine": (HERE, replace(ELSEWHERE, medium=Medium.UNKNOWN), IN_DOUBT),
    "nothing known": (DiskIdentity(), DiskIdentity(), IN_DOUBT),
    "a server": (HERE, NAS, SEPARATE),
    "a machine that may be that server": (ELSEWHERE, NAS, IN_DOUBT),
    "one server from two machines": (NAS, replace(NAS, machine=b"other", boot=b"other"), SAME),
    "two servers": (NAS, replace(NAS, server=b"cloud"), SEPARATE),
}


@pytest.mark.parametrize(("one", "other", "expected"), CASES.values(), ids=CASES)
def test_disks_are_separate_only_on_evidence(one, other, expected):
    assert relation(one, other) is relation(other, one) is expected


def test_a_container_that_was_met_on_this_kernel_is_not_another_machine_after_a_reboot():
    remembered = replace(HERE, machine=b"container").seen_from(HERE)
    assert relation(replace(HERE, boot=b"next"), remembered) is IN_DOUBT
    assert ELSEWHERE.seen_from(HERE) == ELSEWHERE
