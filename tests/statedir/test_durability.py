"""What a command has changed in the state directory outlasts a power cut."""

import os

import pytest

from oceanfs.statedir.directory import StateDirectory, make_durably
from oceanfs.statedir.ignore_file import IgnoreFile
from oceanfs.statedir.kept_mount import KeptMount, keep_mount
from oceanfs.statedir.settings import SettingsFile

CHANGES = {
    "config": lambda state: SettingsFile(state.settings_file).save(),
    "ignore": lambda state: IgnoreFile(state.path).save(),
    "mount": lambda state: keep_mount(state, KeptMount("/other", False, False, False)),
    "unmount": lambda state: keep_mount(state, None),
    "a new directory": lambda state: make_durably(state.path / "new"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_directory_is_synced_as_the_change_leaves_it(tmp_path, monkeypatch, change):
    def names():
        return {path.name: path.stat().st_ino for path in tmp_path.iterdir()}

    def fsync(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            durable.append(names())

    keep_mount(state := StateDirectory(tmp_path), KeptMount("/first", False, False, False))
    durable = [names()]
    monkeypatch.setattr(os, "fsync", fsync)
    change(state)
    assert durable[0] != durable[-1] == names()
