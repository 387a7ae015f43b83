import msgpack
import pytest

from oceanfs.btree.nodes import Value
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.volume.inode import Content, Inode

FIRST_RELEASE = [0o100644, 1, 2, 3, 4, 5, 0, 1, 0, 0, 0, 0, b"", 0, 2, 2, b"hi"]


def test_an_inode_of_the_first_release_keeps_its_bytes():
    value = Value(msgpack.packb(FIRST_RELEASE))
    inode = Inode.from_value(value)
    assert inode == Inode(0o100644, 1, 2, 3, 4, 5, links=1, content=Content(0, 2, 2, b"hi"))
    assert inode.to_value() == value


def test_an_inode_with_an_unknown_field_or_form_asks_for_an_upgrade():
    added = [Inode._field_defaults[name] for name in Inode._fields[13:-1]]
    for fields in ([*FIRST_RELEASE, *added, 1], [*FIRST_RELEASE[:13], 99, 2, 2, b"hi"]):
        with pytest.raises(NewerFormat, match="upgrade OceanFS"):
            Inode.from_value(Value(msgpack.packb(fields)))


@pytest.mark.parametrize("plain", [FIRST_RELEASE[:-1], FIRST_RELEASE[:3], [], 7, b"bytes", {"mode": 1}])
def test_a_value_with_too_few_fields_is_no_inode(plain):
    with pytest.raises(Malformed, match="not an inode"):
        Inode.from_value(Value(msgpack.packb(plain)))
