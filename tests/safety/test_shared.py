"""The verdict on a folder that has a shared directory."""

from oceanfs import Volume, always
from oceanfs.api.nesting import Share
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import ANY_PORT, free_address, settle, wait_for
from tests.daemon.test_metrics import scrape
from tests.nesting.nested import has_hidden_copy, nested
from tests.safety.test_devices import until, write


def test_sharing_keeps_the_verdict_and_new_work_in_the_directory_lowers_it_whatever_a_guest_has(disks, fleet):
    ann, gus, usb, address = fleet.device("ann"), fleet.device("gus"), disks.add("usb"), free_address()
    ann.state, gus.state = disks.add("own") / "state", disks.add("other") / "state"
    disks.run(ann.init(), "start").configure("metrics", address)
    ann.configure("archive_interval", "1h")
    Volume(ann.state).commit(always().mkdir("project").write("project/plan", b"plan"))
    ann.client.export_key(usb / "key")
    ann.client.archive_set(1, [usb / "archive"])
    archived = ann.client.archive_now().version
    until(ann, "safe")

    disks.run(gus, "join", ann.client.call(Share("project")), "--name", "gus", "--listen", ANY_PORT)
    until(ann, "safe", "The same goes for the shared directory.")
    assert ann.client.archive_status().version == archived < ann.status().version
    assert "'project' is shared with gus." in ann.ctl("status").stdout

    nested(ann).client.archive_now()
    wait_for(lambda: not has_hidden_copy(ann), "the hidden copy to go")
    until(ann, "safe", f"Version {archived} is on")
    ann.client.archive_now()
    write(gus, "new")
    settle(gus, nested(ann))
    until(ann, "one_copy", "What a guest has does not count.")
    status = ann.status()
    assert status.verdict.shared == "project" and "'project'" in status.verdict.title
    assert (status.safe, status.shared[0].safe, scrape(address)["safe"]) == (False, False, 0)
    ann.client.archive_now()
    until(ann, "safe")


def test_the_hidden_copy_stays_until_a_storage_device_has_the_directory_and_faults_of_that_show(disks, fleet):
    ann, box = fleet.device("ann"), fleet.device("box")
    ann.state, box.state, usb = disks.add("one") / "state", disks.add("two") / "state", disks.add("usb")
    disks.run(
        box, "join", disks.run(ann.init(), "start").client.invite("storage"), "--name", "box", "--listen", ANY_PORT
    )
    Volume(ann.state).commit(always().mkdir("project").write("project/plan", b"plan"))
    ann.client.export_key(usb / "key")
    box.configure("archive_interval", "1s")
    box.client.archive_set(1, [usb / "archive"])
    settle(ann, box)
    until(ann, "safe")
    box.stop()

    ann.client.call(Share("project"))
    until(ann, "safe", "The same goes for the shared directory.")
    assert has_hidden_copy(ann)
    disks.run(box, "start")
    wait_for(lambda: not has_hidden_copy(ann), "the hidden copy to go")
    assert nested(box).status().copies == 2 and box.client.archive_status().shared[0].version
    for device in (ann, box):
        until(device, "safe", "The same goes for the shared directory.")

    for device in (ann, box):
        device.stop()
    StateDirectory(ann.state).nested_states()[0].key_file.unlink()
    ann.expected_errors += ["the shared folder in .* failed", "Traceback"]
    status = disks.run(ann, "start").status()
    assert (status.safe, status.verdict.kind, status.shared[0].running) == (False, "shared_not_running", False)
    assert "'project'" in (warning := ann.warnings()["shared_not_running"]) and "device.key" in warning
