import enum
import tracemalloc
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, NewType

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oceanfs.encoding.records import FORMAT, decode, encode
from oceanfs.encoding.shapes import ADDED, MAX_INTEGER, Malformed, NewerFormat, build

seeded = settings(derandomize=True, deadline=None, database=None)

Tag = NewType("Tag", Annotated[bytes, 4])


class Colour(enum.StrEnum):
    RED = "red"
    BLUE = "blue"


@dataclass(frozen=True)
class Label:
    text: str
    size: int = 7


@dataclass(frozen=True)
class Parcel:
    tag: Tag
    count: int
    fragile: bool
    colour: Colour
    labels: tuple[Label, ...]
    stock: dict[bytes, int]
    note: bytes | None


PARCEL = Parcel(Tag(b"abcd"), 3, True, Colour.RED, (Label("é", 1),), {b"k": 2}, None)

whole_numbers = st.integers(0, MAX_INTEGER)
promises_of = st.builds(
    Parcel,
    st.binary(min_size=4, max_size=4),
    whole_numbers,
    st.booleans(),
    st.sampled_from(Colour),
    st.lists(st.builds(Label, st.text(), whole_numbers), max_size=3).map(tuple),
    st.dictionaries(st.binary(), whole_numbers, max_size=3),
    st.none() | st.binary(),
)
plain_values = st.recursive(
    st.none() | st.booleans() | st.integers(-(1 << 63), (1 << 64) - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["text", "size", b"k", 1]), inner),
    max_leaves=6,
)


def framed(plain):
    return bytes([FORMAT]) + msgpack.packb(plain)


def parcel_or_none(data):
    try:
        return decode(Parcel, data)
    except Malformed:
        return None


@seeded
@given(promises_of)
def test_a_record_comes_back_as_it_was_encoded(parcel):
    assert decode(Parcel, encode(parcel)) == parcel


def test_the_stored_layout_is_a_format_byte_and_the_fields_in_order():
    assert encode(PARCEL).hex(" ") == "01 97 c4 04 61 62 63 64 03 c3 a3 72 65 64 91 92 a2 c3 a9 01 81 c4 01 6b 02 c0"


def test_a_newer_format_is_refused_by_name():
    with pytest.raises(NewerFormat, match=f"Parcel has format {FORMAT + 1}.*upgrade"):
        decode(Parcel, bytes([FORMAT + 1]) + encode(PARCEL)[1:])


def test_a_record_cut_at_any_byte_is_refused():
    data = encode(PARCEL)
    assert not any(parcel_or_none(data[:length]) for length in range(len(data)))


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(b"\0" + encode(PARCEL)[1:], id="format zero"),
        pytest.param(encode(PARCEL) + b"\0", id="trailing byte"),
        pytest.param(b"\1\xc1", id="reserved type"),
        pytest.param(b"\1\xa2\xff\xfe", id="bad utf-8"),
        pytest.param(b"\1\xdd\xff\xff\xff\xff", id="four billion items"),
        pytest.param(b"\1\xdf\xff\xff\xff\xff", id="four billion pairs"),
        pytest.param(b"\1\xc6\xff\xff\xff\xff", id="four billion bytes"),
        pytest.param(b"\1" + b"\x91" * 100_000 + b"\0", id="deep nesting"),
        pytest.param(b"\1\x81\x80\0", id="mapping as key"),
        pytest.param(b"\1\xd6\xff\0\0\0\0", id="timestamp"),
        pytest.param(b"\1\xc7\0\5", id="empty extension"),
    ],
)
def test_hostile_bytes_are_refused(data):
    with pytest.raises(Malformed):
        decode(Parcel, data)


def test_nested_lists_that_overstate_their_lengths_take_little_memory():
    size_bytes = 20_000
    data = (b"\1" + (b"\xdd" + (size_bytes - 1).to_bytes(4)) * 500).ljust(size_bytes, b"\0")
    tracemalloc.start()
    try:
        assert parcel_or_none(data) is None
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 100 * size_bytes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tag", b"abc"),
        ("tag", b"abcde"),
        ("tag", "abcd"),
        ("count", -1),
        ("count", MAX_INTEGER + 1),
        ("count", True),
        ("count", 1.0),
        ("count", None),
        ("fragile", 1),
        ("colour", "green"),
        ("colour", {"red": 1}),
        ("labels", b"ab"),
        ("labels", [["short"]]),
        ("labels", [["long", 1, 2]]),
        ("labels", [[b"bytes", 1]]),
        ("stock", []),
        ("stock", {"text": 1}),
        ("stock", {b"k": -1}),
        ("note", "text"),
    ],
)
def test_a_field_that_does_not_fit_its_annotation_is_refused(name, value):
    with pytest.raises(Malformed):
        decode(Parcel, encode(replace(PARCEL, **{name: value})))


@settings(seeded, max_examples=300)
@given(st.integers(0, 6), plain_values)
def test_any_value_in_any_field_is_refused_or_gives_a_sound_record(at, value):
    fields = msgpack.unpackb(encode(PARCEL)[1:])
    fields[at] = value
    parcel = parcel_or_none(framed(fields))
    assert parcel is None or decode(Parcel, encode(parcel)) == parcel


def test_any_change_of_one_byte_is_refused_or_gives_a_sound_record():
    data = encode(PARCEL)
    for at in range(len(data)):
        for byte in range(256):
            parcel = parcel_or_none(data[:at] + bytes([byte]) + data[at + 1 :])
            assert parcel is None or decode(Parcel, encode(parcel)) == parcel


def test_a_mapping_may_leave_out_defaults_and_carry_unknown_fields():
    assert build(Label, {"text": "a", "added later": 1}) == Label("a", 7)


def test_a_mapping_without_a_required_field_is_refused():
    with pytest.raises(Malformed, match="Label lacks a field"):
        build(Label, {"size": 1})


@dataclass(frozen=True)
class Start:
    TAG: ClassVar[int] = 1

    at: int


@dataclass(frozen=True)
class Stop:
    TAG: ClassVar[int] = 2

    at: int


@dataclass(frozen=True)
class Schedule:
    steps: tuple[Start | Stop, ...]


def test_records_of_one_shape_are_told_apart_by_their_tags():
    schedule = Schedule((Start(5), Stop(5)))
    assert encode(schedule) == framed([[[1, [5]], [2, [5]]]])
    assert decode(Schedule, encode(schedule)) == schedule


@pytest.mark.parametrize(
    "step", [[3, [5]], [True, [5]], [[1], [5]], ["1", [5]], [1], [1, [5], 0], [1, 5], [1, []], [5], None, b"\1\2"]
)
def test_a_record_with_no_known_tag_or_the_wrong_fields_for_it_is_refused(step):
    with pytest.raises(Malformed):
        decode(Schedule, framed([[step]]))


@dataclass(frozen=True)
class LaterLabel:
    text: str
    size: int = 7
    font: str = field(default="", metadata=ADDED)
    is_bold: bool = field(default=False, metadata=ADDED)


def test_a_record_that_gained_fields_reads_its_old_bytes_and_writes_the_same_again():
    old = encode(Label("a"))
    assert decode(LaterLabel, old) == LaterLabel("a")
    assert encode(LaterLabel("a")) == old == framed(["a", 7])


@pytest.mark.parametrize(
    ("label", "plain"),
    [(LaterLabel("a", font="serif"), ["a", 7, "serif"]), (LaterLabel("a", is_bold=True), ["a", 7, "", True])],
)
def test_added_fields_are_written_up_to_the_last_that_is_set_and_an_older_reader_asks_for_an_upgrade(label, plain):
    assert encode(label) == framed(plain)
    assert decode(LaterLabel, encode(label)) == label
    with pytest.raises(NewerFormat, match=r"Label has fields.*upgrade OceanFS"):
        decode(Label, encode(label))


def test_an_unknown_tag_or_choice_asks_for_an_upgrade():
    with pytest.raises(NewerFormat, match="kind 3"):
        decode(Schedule, framed([[[3, [5]]]]))
    with pytest.raises(NewerFormat, match="unknown Colour"):
        decode(Parcel, encode(replace(PARCEL, colour="green")))


def test_a_record_may_declare_that_unknown_fields_can_be_skipped():
    @dataclass(frozen=True)
    class Hint:
        SKIPS_UNKNOWN_FIELDS: ClassVar[bool] = True

        text: str

    assert decode(Hint, encode(LaterLabel("a", font="serif"))) == Hint("a")


def test_a_field_cannot_be_added_before_the_end():
    @dataclass(frozen=True)
    class Misplaced:
        font: str = field(default="", metadata=ADDED)
        size: int = 7

    with pytest.raises(TypeError, match="must come last"):
        encode(Misplaced())
