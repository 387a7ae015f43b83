"""Another device's change lands between the lookup and the open of every try that the kernel makes."""

import os
import threading
from contextlib import closing, contextmanager
from itertools import count

import pytest

from testkit.devices import Fleet
from tests.posix.trapped_daemon import OVERTAKEN, mounted_with_traps


@pytest.fixture(scope="module")
def devices(tmp_path_factory, fuse):
    with closing(Fleet(tmp_path_factory.mktemp("overtaken"))) as fleet:
        ann = fleet.founder().mount()
        bob = fleet.invited(ann, "bob")
        bob.stop()
        with mounted_with_traps(bob) as traps:
            yield ann, bob, traps / OVERTAKEN


@contextmanager
def overtaken_by(change, devices):
    ann, bob, trap = devices
    done = threading.Event()

    def repeat():
        for number in count(1):
            change(number)
            ann.sync()
            if done.is_set():
                return

    change(0)
    ann.sync()
    bob.sync()
    trap.touch()
    (changer := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        trap.unlink()
        done.set()
        changer.join()


def test_a_file_that_is_replaced_during_each_try_opens_as_one_of_its_saves(devices):
    ann, bob, _ = devices

    def save(number):
        (ann.root / "draft").write_text(f"{number:08}" * 2000)
        (ann.root / "draft").replace(ann.root / "saved")

    with overtaken_by(save, devices):
        texts = [(bob.root / "saved").read_text() for _ in range(3)]
    assert all(text and text == text[:8] * 2000 for text in texts)


def test_a_file_that_comes_and_goes_during_each_try_is_opened_or_made(devices):
    ann, bob, _ = devices

    def toggle(_):
        try:
            (ann.root / "flag").unlink()
        except FileNotFoundError:
            (ann.root / "flag").touch()

    with overtaken_by(toggle, devices):
        for _ in range(6):
            with open(os.open(bob.root / "flag", os.O_RDONLY | os.O_CREAT)) as file:
                assert file.read() == ""
