"""`key export`, and the key's file as people keep it."""

import stat
from collections.abc import Callable
from pathlib import Path

import pytest

from oceanfs import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity
from oceanfs.statedir.recovery_file import recovery_key_in, write_recovery_key
from testkit.devices import Fleet
from tests.group.steps import warnings

VOLUME, OTHER_VOLUME = Aguid(bytes(range(32))), Aguid(bytes(32))
KEY = Identity.generate()


@pytest.fixture
def text(tmp_path: Path) -> str:
    write_recovery_key(tmp_path / "key", VOLUME, KEY)
    return (tmp_path / "key").read_text()


SAVED: dict[str, Callable[[str], bytes]] = {
    "as written": str.encode,
    "by Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "with a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "on one line": lambda text: text.replace("\n", " ").encode(),
    "in capitals": lambda text: text.upper().encode(),
    "quoted in a mail": lambda text: "".join(f"> {line}\n" for line in text.splitlines()).encode(),
    "by a word processor": lambda text: text.replace("-", "\u2011").replace("\n", "\u00a0\u2028").encode(),
    "before a word of hexadecimal letters": lambda text: f"{text}faded".encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_key_is_read_however_it_was_saved(text: str, how: str) -> None:
    assert recovery_key_in(SAVED[how](text), VOLUME).id == KEY.id


def test_a_note_with_the_keys_of_two_volumes_serves_both(text: str, tmp_path: Path) -> None:
    write_recovery_key(tmp_path / "other", OTHER_VOLUME, other := Identity.generate())
    note = (text + (tmp_path / "other").read_text()).encode()
    assert [recovery_key_in(note, volume).id for volume in (VOLUME, OTHER_VOLUME)] == [KEY.id, other.id]


def test_a_file_that_is_not_this_volumes_key_says_what_it_is(text: str) -> None:
    for wrong, volume, reason in [
        ("", VOLUME, "not a recovery key"),
        (text[:-9], VOLUME, "damaged or mistyped"),
        (text.replace("000102", "000112"), VOLUME, "damaged or mistyped"),
        (text.replace("key-1", "key-2"), VOLUME, "format 2"),
        (text, OTHER_VOLUME, "another volume"),
    ]:
        with pytest.raises(OceanError, match=reason):
            recovery_key_in(wrong.encode(), volume)


def test_an_admin_exports_a_key_that_works_from_a_pipe_though_its_export_never_committed(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    bob, _ = fleet.invited(ann, "bob"), fleet.invited(ann, "cat")
    key = ann.home / "key"
    assert "key export" in warnings(bob)
    assert "run it on ann" in bob.refusal("key", "export", key)
    ann.go_offline()
    for place, reason in [(ann.root / "key", "inside this volume"), (ann.home, "exists"), (key / "key", "No such")]:
        with pytest.raises(OceanError, match=reason):
            ann.client.export_key(place)

    ann.ctl("key", "export", "key")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert "No such" in bob.refusal("recover", "--key", "absent")
    assert "on a surviving device" in fleet.device("new").refusal("recover", "--key", key)
    ann.kill()
    said = bob.ctl("recover", "--key", "-", stdin=None, input=key.read_text()).stderr
    assert "revoking ann voids it" in said and "Began generation 1" in said
