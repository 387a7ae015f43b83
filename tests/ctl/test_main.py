import pkgutil
import subprocess
import sys

import click
import pytest

from oceanfs.ctl import subcommands
from oceanfs.ctl.dispatch import cli


def test_every_module_s_command_is_listed_and_found_under_its_own_name():
    names = cli.list_commands(context := click.Context(cli))
    assert [cli.get_command(context, name).name for name in names] == names
    assert len(names) == len(list(pkgutil.iter_modules(subcommands.__path__)))


INTERRUPTED_IMPORT = """
import signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name == "click":
            {how}

class Named:
    def __set_name__(self, *_):
        signal.raise_signal(signal.SIGINT)

sys.meta_path.insert(0, Finder())
from oceanfs.ctl.main import main
main()
"""


@pytest.mark.parametrize("how", ["signal.raise_signal(signal.SIGINT)", "type('Class', (), {'field': Named()})"])
def test_ctrl_c_during_the_first_imports_gives_no_traceback(how):
    program = INTERRUPTED_IMPORT.format(how=how)
    done = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (1, "", "Interrupted.\n")


def test_help_is_also_a_command_and_cuts_no_summary_short(fleet):
    ann = fleet.device("ann")
    for words in ((), ("mount",), ("snapshot", "create")):
        assert ann.ctl("help", *words).stdout == ann.ctl(*words, "--help").stdout
    assert "..." not in ann.ctl("help").stdout.partition("Commands:")[2]
    assert "'mount'" in ann.ctl("help", "mont", code=2).stderr


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("status --state elsewhere", "goes before the command"),
        ("config set upload_limit 1M", "config KEY VALUE"),
        ("config upload_limit=1M", "config KEY VALUE"),
        ("diff /etc/passwd", "--path PATH"),
    ],
)
def test_a_habit_from_other_tools_is_answered_with_the_form_to_use(fleet, words, advice):
    assert advice in fleet.device("ann").ctl(*words.split(), code=2).stderr
