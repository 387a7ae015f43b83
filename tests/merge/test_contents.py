"""What the built-in resolvers make of one file changed on several sides."""

from itertools import permutations
from random import Random

import pytest

from oceanfs.volume.files import APPEND
from oceanfs.volume.settings import Setting, write_setting
from tests.merge.editors import in_place
from tests.merge.fleet import Fleet


def append(device, path, data):
    handle = device.open(path, APPEND)
    device.write(handle, None, data)
    device.close(handle)
    device.publish()


@pytest.mark.parametrize("order", ["".join(order) for order in permutations("abc")])
def test_appends_are_all_kept_once_in_the_order_of_their_commits(order):
    fleet = Fleet(3)
    devices = [fleet.devices["abc".index(name)] for name in order]
    devices[0].put("log", b"first\n")
    fleet.settle()
    for device in devices:
        for number in (1, 2):
            append(device, "log", f"{device.name}{number}\n".encode())
    fleet.settle(*devices)
    lines = "".join(f"{name}1\n{name}2\n" for name in order)
    assert (devices[0].shown(), devices[0].conflicts()) == ({"log": b"first\n" + lines.encode()}, [])


@pytest.mark.parametrize("lines", [1, 20_000], ids=["short", "long"])
@pytest.mark.parametrize("count", [1, 2])
def test_equal_records_that_both_sides_append_to_a_log_all_stay(pair, either_order, lines, count):
    log, code = b"started\n" * lines, b"start();\n" * lines
    a, b = pair({"app.log": log, "main.c": code})
    for device in (a, b):
        append(device, "main.c", b"tick();\n")
        for _ in range(count):
            append(device, "app.log", b"tick\n")
    assert (either_order(a, b), a.conflicts()) == (
        {"app.log": log + b"tick\n" * 2 * count, "main.c": code + b"tick();\n"},
        [],
    )


@pytest.mark.parametrize("lines", [1, 20_000], ids=["short", "long"])
def test_records_that_both_sides_save_in_a_log_count_once(pair, either_order, lines):
    log = b"started\n" * lines
    a, b = pair({"app.log": log})
    list(in_place(a, "app.log", log + b"c\n"))
    list(in_place(b, "app.log", log + b"c\nd\n"))
    assert (either_order(a, b), a.conflicts()) == ({"app.log": log + b"c\nd\n"}, [])


def test_appends_to_a_long_file_that_is_no_log_conflict(pair):
    settings = b"[production]\n" + b"# comment\n" * 20_000
    a, b = pair({"app.toml": settings})
    append(a, "app.toml", b"[staging]\n")
    append(b, "app.toml", b"wipe = true\n")
    a.fleet.settle()
    assert a.conflicts() == [("app.toml", "app.conflict-b.toml")]


def test_merging_appends_costs_the_same_however_long_the_log_is(pair):
    costs = []
    for lines in (40_000, 600_000):
        log = b"".join(b"line number %08d\n" % number for number in range(lines))
        a, b = pair({"log": log})
        append(a, "log", b"a\n")
        append(b, "log", b"b\n")
        a.commit()
        reads, keyed_store = [], b.node_store.keyed_store
        keyed_store.read = lambda ref, read=keyed_store.read, reads=reads: reads.append(len(data := read(ref))) or data
        b.store.written_bytes = 0
        b.commit()
        costs.append(sum(reads) + b.store.written_bytes)
        a.fleet.settle()
        assert a.shown() == {"log": log + b"a\nb\n"}
    assert all(0 < cost < 1 << 20 for cost in costs), costs


@pytest.mark.parametrize("files", [{}, {"f": b"old"}], ids=["made", "edited"])
def test_equal_content_that_is_stored_differently_is_no_conflict(pair, either_order, files):
    a, b = pair(files)
    data = Random(0).randbytes(300_000)
    a.put("f", data)
    b.put("f", data[:1000] + bytes(10) + data[1010:])
    b.files.flush_all()
    b.working.write(b.ino("f"), 1000, data[1000:1010], b.now_ns())
    b.files.flush_all()
    a.files.flush_all()
    assert a.stat("f").content != b.stat("f").content
    assert (either_order(a, b), a.conflicts()) == ({"f": data}, [])


def test_binary_files_are_never_spliced(pair):
    a, b = pair({"f": b"\0\n"})
    append(a, "f", b"a\n")
    append(b, "f", b"b\n")
    a.fleet.settle()
    assert a.shown() == {"f": b"\0\na\n", "f.conflict-b": b"\0\nb\n"}


@pytest.mark.parametrize("who", [0, 1], ids=["earlier", "later"])
def test_either_writer_can_turn_text_merging_off_by_pattern(pair, who):
    a, b = devices = pair({"f.log": b"0\n", "f.txt": b"0\n"})
    write_setting(devices[who].layers.shared, Setting.NO_TEXT_MERGE, ["*.log"])
    for device in devices:
        for path in ("f.log", "f.txt"):
            append(device, path, device.name.encode() + b"\n")
    a.fleet.settle()
    assert b.shown() == {"f.txt": b"0\na\nb\n", "f.log": b"0\na\n", "f.conflict-b.log": b"0\nb\n"}


def test_a_write_to_a_file_held_open_merges_and_shows_once_it_is_closed(pair):
    a, b = pair({"f": b"1\n2\n3\n"})
    handle = b.open("f")
    a.put("f", b"a\n2\n3\n")
    a.fleet.settle()
    b.write(handle, 4, b"b")
    a.fleet.settle()
    assert (a.shown(), b.read(handle)) == ({"f": b"a\n2\nb\n"}, b"1\n2\nb\n")
    b.close(handle)
    a.fleet.settle()
    assert (b.shown(), b.conflicts()) == ({"f": b"a\n2\nb\n"}, [])


def test_two_saves_that_are_published_in_step_do_not_take_the_empty_file_for_their_base(pair):
    a, b = pair({"f": b"1\n2\n3\n"})
    for _ in zip(in_place(a, "f", b"a\n2\n3\n"), steps := in_place(b, "f", b"1\n2\nb\n"), strict=False):
        a.commit()
        b.commit()
    list(steps)
    a.fleet.settle()
    assert (a.shown(), a.conflicts()) == ({"f": b"a\n2\nb\n"}, [])


def test_a_save_over_a_half_written_one_repeats_no_line(pair):
    a, b = pair({"f": b"1\n2\n"})
    next(steps := in_place(a, "f", b"a\n2\n"))
    a.fleet.settle()
    b.put("f", b"1\nb\n")
    list(steps)
    a.fleet.settle()
    assert a.shown() == {"f": b"a\n2\n", "f.conflict-b": b"1\nb\n"}


def test_an_append_that_crosses_a_change_to_another_file_keeps_its_mtime(pair):
    a, b = pair({"notes": b"first\n"})
    a.put("other", b"other\n")
    append(b, "notes", b"second\n")
    appended_ns = b.stat("notes").mtime_ns
    a.fleet.settle()
    assert a.stat("notes").mtime_ns == b.stat("notes").mtime_ns == appended_ns
