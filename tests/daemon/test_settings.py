"""`config.toml`, as people and their editors write it."""

import codecs
from pathlib import Path

import pytest

from oceanfsd.settings import BadSetting, Settings, SettingsFile

TEXT = '# my notes\noffline = true  # on the train\nignore = ["caf\u00e9/"]\n'
ENCODED = {
    "utf-8": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "utf-16-le": codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16-be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "no-final-newline": TEXT.rstrip().encode(),
}


@pytest.fixture
def path(tmp_path: Path) -> Path:
    return tmp_path / "config.toml"


def change(path: Path, key: str, *words: str) -> Settings:
    file = SettingsFile(path)
    file.change(key, words)
    file.save()
    return SettingsFile(path).read()


@pytest.mark.parametrize("encoding", ENCODED)
def test_a_file_from_any_editor_is_read_and_keeps_its_comments(path: Path, encoding: str) -> None:
    path.write_bytes(ENCODED[encoding])
    assert change(path, "log_level", "debug") == Settings(offline=True, ignore=("caf\u00e9/",), log_level="debug")
    assert path.read_text().startswith(TEXT)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"offline = ", "not valid TOML"),
        (b"offline = true\noffline = false", "not valid TOML"),
        (b"# caf\xe9", "not UTF-8"),
        (b"format = 2", "upgrade"),
        (b"\n[network]\nport = 1", "line 2: There is no setting 'network'"),
        (b'offline = "no"', "true or false"),
        (b'ignore = "build/"', "a list"),
        (b"ignore = [1]", "a list"),
        (b"listen = 7411", "an address"),
        (b"fetch_timeout = 30", "a duration"),
        (b"log_level = []", "one of"),
    ],
)
def test_a_mistake_in_the_file_is_named(path: Path, content: bytes, cause: str) -> None:
    path.write_bytes(content)
    with pytest.raises(BadSetting, match=cause):
        SettingsFile(path).read()


@pytest.mark.parametrize(
    ("key", "word"), [("listen", "7411"), ("fetch_timeout", "0s"), ("ignore", '["open]'), ("ignore", "\udcff")]
)
def test_a_wrong_value_is_not_saved(path: Path, key: str, word: str) -> None:
    with pytest.raises(BadSetting):
        change(path, key, word)
    assert not path.exists()


@pytest.mark.parametrize("words", [("a/", "[ab].o"), ('["a/", "[ab].o"]',)])
def test_patterns_are_given_as_words_or_as_a_list(path: Path, words: tuple[str, ...]) -> None:
    assert change(path, "ignore", *words).ignore == ("a/", "[ab].o")


def test_a_file_that_is_a_symlink_stays_one(path: Path, tmp_path: Path) -> None:
    (tmp_path / "dotfile").write_text(TEXT)
    path.symlink_to("dotfile")
    change(path, "offline", "no")
    assert path.is_symlink() and not SettingsFile(tmp_path / "dotfile").read().offline
