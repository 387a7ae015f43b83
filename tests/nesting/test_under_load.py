"""Programs that never stop writing, on two devices, read what they wrote while their directory is (un)shared."""

import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from oceanfs.api.nesting import ListNested, Share, Unshare
from testkit.devices import Fleet, settle, wait_for
from tests.trees import texts, write

ROUNDS = int(os.environ.get("OCEANFS_SHARING_ROUNDS", "1"))


def keep_working(top: Path, is_done: threading.Event) -> dict[str, str]:
    """Saves, appends, renames and deletes, checking each time. Returns what the directory should have."""
    choose, expected, step = random.Random(top.name), {"log": ""}, 0
    with (top / "log").open("a", buffering=1) as log:
        while not is_done.wait(0.01):
            name, other, text = *choose.sample("abcdefgh", 2), f"{(step := step + 1)}\n"
            match choose.choice(("write", "save", "log", "move", "delete") if name in expected else ("write",)):
                case "write":
                    (top / name).write_text(text)
                    expected[name] = text
                case "save":
                    (top / "new").write_text(text)
                    (top / "new").replace(top / name)
                    expected[name] = text
                case "log":
                    log.write(text)
                    expected["log"] += text
                case "move":
                    (top / name).replace(top / other)
                    expected[other] = expected.pop(name)
                case "delete":
                    (top / name).unlink()
                    del expected[name]
            assert texts(top) == expected
    return {f"{top.name}/{name}": text for name, text in expected.items()}


def test_programs_read_what_they_wrote_through_every_switch(fleet: Fleet) -> None:
    devices = ann, bob = fleet.mounted("ann", "bob")
    write(ann.root / "project", {"ann/log": "", "bob/log": ""})
    settle(ann, bob)
    with ThreadPoolExecutor() as pool:
        is_done = threading.Event()
        work = [pool.submit(keep_working, each.root / "project" / each.name, is_done) for each in devices]
        try:
            for request in (Share("project"), Unshare("project")) * ROUNDS:
                ann.client.call(request)
                for device in devices:
                    wanted = isinstance(request, Share)
                    wait_for(
                        lambda at=device, wanted=wanted: (
                            any(each.path for each in at.client.call(ListNested())) == wanted
                            or any(each.done() for each in work)
                        ),
                        f"{device} to switch",
                    )
        finally:
            is_done.set()
        expected = work[0].result() | work[1].result()
    settle(ann, bob)
    settle(ann, bob)
    assert texts(ann.root / "project") == texts(bob.root / "project") == expected
    assert not ann.client.conflicts() and ann.client.fsck().clean
