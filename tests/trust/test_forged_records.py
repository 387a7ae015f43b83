"""Records that only a changed build could write."""

import stat
from unittest.mock import Mock

import msgpack

from oceanfs.btree.nodes import Value
from oceanfs.merge.units.git.advice import advise
from oceanfs.volume.conflict import DisplacedCheckout
from oceanfs.volume.inode import Inode, own_directory


def test_a_mode_that_no_kernel_has_is_read_as_one_that_can_be_tested() -> None:
    _, *rest = msgpack.unpackb(own_directory(0).to_value().data)
    for mode in (-1, 1 << 40 | stat.S_IFREG):
        assert not Inode.from_value(Value(msgpack.packb([mode, *rest]))).is_directory


def test_a_conflict_record_cannot_choose_the_command_that_the_user_is_told_to_run() -> None:
    state = Mock(refs={}, checkouts=list, head=lambda _: Mock(tip=b"", branch=b"refs/heads/main"))
    for command, commit in (("rebase", b"--exec=harm"), ("harm", b"0" * 40)):
        assert advise(state, [(b"", "gus", DisplacedCheckout(b"", b"", command, commit))]) is None
