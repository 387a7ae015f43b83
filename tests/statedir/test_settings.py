"""`config.toml`, as people and their editors write it."""

import codecs
from pathlib import Path

import pytest

from oceanfs.statedir.edited_text import BadSetting
from oceanfs.statedir.settings import Settings, SettingsFile
from oceanfs.volume.amounts import parse_duration_s, parse_size_bytes

TEXT = '# my notes\noffline = true  # on the train\nignore = ["caf\u00e9/"]\n'
RESOLVER = b'[[resolvers]]\npattern = "*"\ncommand = ["cat", "{ours}", "{theirs}"]\n'
ENCODED = {
    "utf-8": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "utf-16-le": codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16-be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16-unmarked": TEXT.encode("utf-16-le"),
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
        (b'offline = "maybe"', "true or false"),
        (b'\nlog_level = "inof"', "line 2: 'inof' is not a value for log_level; did you mean info"),
        (b'lease_paths = []\nlease = "ful"', "line 2: .* did you mean full"),
        (b'hold_time = "2 huors"', "did you mean 2 hours"),
        (b'cache_size = "1,500 MB"', "may be 1500 or 1.5"),
        (b'\nCache-Size = "2G"', "line 2: .* did you mean cache_size"),
        (b"\ncache_size = 2 GB\n", 'line 2: .* did you mean cache_size = "2 GB"'),
        (b"offline = True", "did you mean offline = true"),
        (b"mdns = true\n\nmdns = false\noffline = true\n", "line 3: .* keep one"),
        (b'ignore = [\n  "a",\n  "[z-a]",\n]', "line 3: .* not a pattern"),
        (b"[settings]\noffline = true", "There are no sections"),
        (RESOLVER + b"offline = true", "line 4: .* above the first"),
        (RESOLVER + b'timout = "1m"', "line 4: .* did you mean timeout"),
        (RESOLVER + RESOLVER + b'timeout = "soon"', "line 4: .* not a value for resolvers"),
        (b'ignore = "build/"', "a list"),
        (b"ignore = [true]", "a list"),
        (b"listen = 7411", "did you mean 0.0.0.0:7411"),
        (b"scrub_interval = 7", "has no unit"),
        (b"log_level = []", "one of"),
    ],
)
def test_a_mistake_in_the_file_is_named(path: Path, content: bytes, cause: str) -> None:
    path.write_bytes(content)
    with pytest.raises(BadSetting, match=cause):
        SettingsFile(path).read()


def test_values_are_read_in_their_usual_spellings(path: Path) -> None:
    path.write_bytes(
        b'fetch_timeout = 45\nstrict_timeout = 00:01:30\nlend_after = "1h 30m"\ncache_size = 1_610_612_736\n'
        b'upload_limit = "8 Mbit/s"\ndownload_limit = 0\noffline = "Yes"\nmdns = 0\nlog_level = "DEBUG"\n'
        b"lease_paths = [2026, 2026-12-21, 1.10]\n" + RESOLVER + b"timeout = 5"
    )
    found = SettingsFile(path).read()
    durations = found.fetch_timeout, found.strict_timeout, found.lend_after, found.resolvers[0].timeout
    assert list(map(parse_duration_s, durations)) == [45, 90, 5400, 5]
    assert (parse_size_bytes(found.cache_size), found.upload_limit, found.download_limit) == (3 << 29, "1000000", "0")
    assert (found.offline, found.mdns, found.log_level) == (True, False, "debug")
    assert found.lease_paths == ("2026", "2026-12-21", "1.10")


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
