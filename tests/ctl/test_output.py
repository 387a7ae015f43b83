"""Names come from other people, and must not act on the terminal."""

import os
import sys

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


def test_status_and_sync_import_nothing_heavy(solo):
    for command in ("status", "sync"):
        log = run(sys.executable, "-X", "importtime", CTL, "--state", solo.state, command).stderr
        imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
        assert "oceanfs.api.exchange" in imported
        assert imported.isdisjoint(
            {"rich", "trio", "tomlkit", "platformdirs", "msgpack", "subprocess", "oceanfs.api.results"}
        )


def test_a_state_directory_whose_path_is_not_utf_8_is_refused(tmp_path):
    assert SHOWN in sentence_of(run(CTL, "--state", tmp_path / NAME, "init", code=None))
    assert not list(tmp_path.iterdir())
