"""Git itself says what is left of a configuration once its held lines are comments."""

import random
from pathlib import Path

from oceanfs.screening.git_config import commented_out, config_entries, lines_in
from testkit.git import try_git

_PIECES = [
    *(b"[core]", b"[user]", b"[alias]", b'[remote "a"]', b'[remote "a\\"]', b"[remote.a]", b"[ core ]", b"[CORE]"),
    *(b"name = a", b"bare", b"pager = a", b"url = ext::a", b"url = a:b", b"url = /a", b'name = "a', b"name = a #"),
    *(b"\\", b"\r", b"\t", b" ", b"#", b";", b'"', b"\xef\xbb\xbf", b"\x0b", b"\0", *[b"\n"] * 22),
]
_HARMLESS = {"user.name", "core.bare", "remote.a.url=a:b"}


def test_git_finds_nothing_but_harmless_settings_in_what_is_shown(tmp_path: Path) -> None:
    chooser, found = random.Random(1), set[str]()
    for number in range(400):
        data = b"[user]\n" + b"".join(chooser.choices(_PIECES, k=60))
        held = (each for each in config_entries(data) if not each.is_harmless)
        shown = commented_out(data, (at for each in held for at, _ in lines_in(each.text, each.offset)))
        (tmp_path / str(number)).write_bytes(shown)
        listed = try_git(tmp_path, "config", "--file", str(number), "--list", "-z").stdout
        for key, _, value in (each.partition("\n") for each in listed.split("\0") if each):
            found.add(f"{key}={value[:3]}" if key.endswith("url") else key)
    assert found == _HARMLESS
