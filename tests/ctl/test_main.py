import pkgutil
import subprocess
import sys
from importlib import import_module

import click
import pytest

import oceanfs.ctl
from oceanfs.ctl.dispatch import cli


def test_every_module_s_commands_are_listed_and_found():
    modules = [import_module(f"oceanfs.ctl.{each.name}") for each in pkgutil.iter_modules(oceanfs.ctl.__path__)]
    commands = {command.name: command for module in modules for command in getattr(module, "COMMANDS", ())}
    context = click.Context(cli)
    assert {name: cli.get_command(context, name) for name in cli.list_commands(context)} == commands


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
