"""A database that is a directory, written on two sides."""

from tests.merge.fleet import Fleet


def write(device, generation):
    """Adds a table and a manifest that names it, and drops the last manifest."""
    old = [path for path in device.read_files() if path.startswith("db/MANIFEST-")]
    device.put(f"db/{generation}.ldb", device.name.encode())
    device.put(f"db/MANIFEST-{generation}", f"{device.name} {generation}".encode())
    device.put("db/CURRENT", f"MANIFEST-{generation}".encode())
    for path in old:
        device.unlink(path)
    device.publish()


def files_in(device, directory):
    shown = device.shown().items()
    return {path.removeprefix(f"{directory}/"): data for path, data in shown if path.startswith(f"{directory}/")}


def test_each_side_keeps_its_whole_directory_through_several_updates():
    fleet = Fleet(2)
    a, b = fleet.devices
    write(a, 1)
    fleet.settle()
    write(a, 2)
    for generation in (2, 3, 4):
        write(b, generation)
    wanted = files_in(a, "db"), files_in(b, "db")
    fleet.settle()
    assert (files_in(b, "db"), files_in(b, "db.conflict-b")) == wanted
    assert b.conflicts() == [("db", "db.conflict-b")]


def test_a_write_on_one_side_alone_is_no_conflict(either_order):
    fleet = Fleet(2)
    a, b = fleet.devices
    write(a, 1)
    fleet.settle()
    write(a, 2)
    b.put("other", b"text")
    wanted = files_in(a, "db")
    either_order(a, b)
    assert (files_in(b, "db"), b.conflicts()) == (wanted, [])
