"""The ignore file, as people and their editors write it."""

import pytest

from oceanfs.statedir.edited_text import BadSetting
from oceanfs.statedir.ignore_file import MAX_PATTERNS, IgnoreFile, IgnoreFileFollower
from oceanfs.statedir.settings import SettingsFile
from oceanfs.volume.ignore import Ignores

TEXT = "caf\u00e9/\n\n# objects\n*.o  \n!keep.o\nspace\\ \n"


def in_force(state):
    return (*SettingsFile(state / "config.toml").read().ignore, *IgnoreFileFollower(state).patterns())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_from_any_editor_reads_the_same_and_comes_after_the_setting(tmp_path, encoding, ending):
    (tmp_path / "config.toml").write_text('ignore = ["first"]')
    (tmp_path / "ignore").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert in_force(tmp_path) == ("first", "caf\u00e9/", "*.o", "!keep.o", "space\\ ")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"[abc", "not closed"),
        (b"[z-a]", "backward"),
        (b"build\\", "backslash"),
        (b"!", "names nothing"),
        (b"./build", "volume's root"),
        (b"caf\xe9", "not UTF-8"),
        ("joined/".encode("utf-8-sig"), "invisible character U.FEFF"),
        ("appended/".encode("utf-16-le"), "invisible character U.0000"),
        (b"dos/\x1a", "invisible character U.001A"),
    ],
)
def test_a_bad_pattern_is_named_with_its_line(tmp_path, line, cause):
    (tmp_path / "ignore").write_bytes(b"# notes\n*.o\n" + line + b"\n")
    with pytest.raises(BadSetting, match=f"ignore, line 3: .*{cause}"):
        in_force(tmp_path)


def test_an_edit_holds_at_once_and_a_mistake_in_it_spoils_only_its_line(tmp_path, caplog):
    ignores, file = Ignores((), IgnoreFileFollower(tmp_path).patterns), tmp_path / "ignore"
    assert not ignores
    file.write_text("[oops\n*.o\n")
    assert ignores.match(b"a.o", is_directory=False)
    assert "line 1" in caplog.text
    file.write_bytes(b"caf\xe9")
    assert ignores.match(b"a.o", is_directory=False)
    file.unlink()
    assert not ignores.match(b"a.o", is_directory=False)


def test_a_change_keeps_comments_and_puts_a_pattern_where_it_decides(tmp_path):
    (tmp_path / "ignore").write_text("# mine\n*.o\n!keep.o\nbuild/")
    file = IgnoreFile(tmp_path)
    assert [file.add("build/"), file.add("*.o"), file.remove("build/"), file.remove("x")] == [False, True, True, False]
    file.save()
    assert file.path.read_text() == "# mine\n!keep.o\n*.o\n"


@pytest.mark.parametrize("pattern", ["a\t", "a\u00a0", "\t", "[[:digit:]]"])
def test_only_spaces_are_cut_from_a_line(tmp_path, pattern):
    (tmp_path / "ignore").write_text(pattern + "  \n")
    assert in_force(tmp_path) == (pattern,)


def test_too_many_patterns_are_refused(tmp_path):
    (tmp_path / "ignore").write_text("a\n" * (MAX_PATTERNS + 1))
    with pytest.raises(BadSetting, match=f"line {MAX_PATTERNS + 1}"):
        in_force(tmp_path)
