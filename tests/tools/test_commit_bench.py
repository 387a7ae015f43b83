from benchmarks.commits.writers import Writer, all_writing
from testkit.devices import settle, wait_for


def test_the_benchmarks_writers_go_on_committing_when_one_is_killed(fleet):
    ann, bob, cat = writers = [Writer(device) for device in fleet.mounted("ann", "bob", "cat")]
    with all_writing(writers):
        wait_for(lambda: all(writer.samples for writer in writers), "each to commit")
        cat.is_doomed = True
        cat.device.kill()
        before = len(ann.samples), len(bob.samples)
        wait_for(lambda: len(ann.samples) > before[0] + 2 and len(bob.samples) > before[1] + 2, "two to go on")
    settle(ann.device, bob.device)
    assert len(list((bob.device.root / "ann").iterdir())) == len(ann.samples)
    assert all(each.begun_s < each.asked_s < each.committed_s for each in ann.samples)
