import sys

from oceanfsd.log_file import MAX_LOG_BYTES, MAX_RECORD_CHARACTERS
from testkit.devices import run

LOGGING = """
import logging, os, sys, pathlib
from oceanfsd.log_file import LogFile
(handler := LogFile(path := pathlib.Path(sys.argv[1]))).open()
logging.basicConfig(format="%(message)s", handlers=[handler])
"""


def test_the_logs_keep_the_newest_lines_whole_and_within_their_bound(tmp_path):
    script = "for n in range(2000): logging.warning('%d %s', n, 'x' * 10_000)\nos.write(2, b'raw\\n'); print('out')"
    run(sys.executable, "-c", LOGGING + script, tmp_path / "daemon.log")
    files = sorted(tmp_path.iterdir(), reverse=True)
    assert [file.name for file in files] == ["daemon.log.2", "daemon.log.1", "daemon.log"]
    assert all(file.stat().st_size <= MAX_LOG_BYTES and not file.stat().st_mode & 0o077 for file in files)
    *numbers, raw, out = [line.split()[0] for file in files for line in file.read_text().splitlines()]
    assert (numbers, raw, out) == ([str(n) for n in range(2000 - len(numbers), 2000)], "raw", "out")
    assert len(numbers) > 2 * MAX_LOG_BYTES // 10_010


def test_a_deleted_log_is_made_again_and_a_huge_record_is_cut(tmp_path):
    script = "path.unlink(); logging.warning('start \\udcff' + 'x' * 10**7 + 'end')"
    run(sys.executable, "-c", LOGGING + script, tmp_path / "daemon.log")
    text = (tmp_path / "daemon.log").read_text()
    assert text.startswith("start \\udcff") and text.endswith("end\n") and len(text) < MAX_RECORD_CHARACTERS + 100


def test_a_name_in_the_log_does_not_act_on_a_terminal(tmp_path):
    run(sys.executable, "-c", LOGGING + r"logging.warning('é\x1b[2J\r\x9b\u202e')", tmp_path / "daemon.log")
    assert (tmp_path / "daemon.log").read_text() == "é\\x1b[2J\\r\\x9b\\u202e\n"
