"""Names come from other people, and must not act on the terminal."""

import os
import sys

from oceanfs.ctl.output import say_table
from testkit.devices import CTL, run, sentence_of

NAME = os.fsdecode(b"a\x1b[2J\x1b]0;title\x07\r\nforged\xc2\x9b\xe2\x80\xae[bold]\xff")
SHOWN = r"a\x1b[2J\x1b]0;title\x07\r\nforged\x9b\u202e[bold]\xff"


def test_a_name_is_shown_as_text_in_results_remarks_and_errors(solo, folder):
    (folder / NAME).write_text("data")
    version = solo.sync()
    commands = [
        ("log", folder),
        ("diff", str(version - 1)),
        ("pin", folder / NAME),
        ("ignore", "check", folder / NAME),
        ("status", NAME),
    ]
    for command in commands:
        result = solo.ctl(*command, code=None)
        assert SHOWN in (shown := result.stdout + result.stderr), command
        assert shown.replace("\n", "").isprintable()


def test_a_table_aligns_wide_and_combining_characters_and_leaves_text_as_it_is(solo):
    long = "x" * 200
    cells_of = {"plain": 5, "日本語": 6, "🌊.txt": 6, "❤\ufe0f": 2, "cafe\u0301": 4, "[red]:smile:": 12, long: 200}
    solo.ctl("ignore", "add", *cells_of)
    lines = solo.ctl("ignore", "list").stdout.splitlines()
    solo.ctl("ignore", "remove", *cells_of)
    place = f"{solo.state / 'ignore'}, line"
    assert lines == [
        f"{pattern}{' ' * (200 - cells)}  {place} {line}" for line, (pattern, cells) in enumerate(cells_of.items(), 1)
    ]


def test_a_table_escapes_control_characters_and_ends_no_line_with_a_space(capsys):
    say_table([(NAME, "x", ""), ("a\tb", "", "")])
    assert capsys.readouterr().out == f"{SHOWN}  x\na\\tb\n"


def test_status_and_sync_import_nothing_heavy(solo):
    for command, of_rich in (("status", "rich.console"), ("sync", "rich")):
        log = run(sys.executable, "-X", "importtime", CTL, "--state", solo.state, command).stderr
        imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
        assert "oceanfs.api.call" in imported
        assert imported.isdisjoint(
            {of_rich, "trio", "tomlkit", "platformdirs", "msgpack", "subprocess", "oceanfs.api.history"}
        )


def test_a_state_directory_whose_path_is_not_utf_8_is_refused(tmp_path):
    assert SHOWN in sentence_of(run(CTL, "--state", tmp_path / NAME, "init", code=None))
    assert not list(tmp_path.iterdir())
