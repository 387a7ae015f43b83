"""Holds the help and docs/commands.md to the commands and settings that exist."""

import re
import shlex
from pathlib import Path

import click
import pytest

from oceanfs.ctl.dispatch import cli
from oceanfs.statedir.setting_rules import RULES
from oceanfs.statedir.settings import KEYS, Settings

REFERENCE = (Path(__file__).parents[2] / "docs/commands.md").read_text()
ROWS = [re.split(r"(?<!\\)\|", line)[1:-1] for line in REFERENCE.splitlines() if line.startswith("| `")]
SYNOPSES = [each for row in ROWS for each in re.findall(r"`([^`]+)`", row[0])]


def commands_below(group, prefix=""):
    for name in group.list_commands(context := click.Context(group)):
        yield prefix + name, (command := group.get_command(context, name))
        if isinstance(command, click.Group):
            yield from commands_below(command, f"{prefix}{name} ")


COMMANDS = dict(commands_below(cli))


def command_in(words):
    return next((name for name in (" ".join(words[:2]), words[0]) if name in COMMANDS), None)


def options_of(command):
    options = (each for each in command.params if isinstance(each, click.Option) and not each.hidden)
    return [{*option.opts} for option in options] + [{flag} for each in command.params for flag in each.secondary_opts]


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_the_command_with_all_its_options_and_no_others(name):
    command, synopses = COMMANDS[name], [each for each in SYNOPSES if command_in(each.split()) == name]
    assert synopses or (isinstance(command, click.Group) and not command.invoke_without_command)
    written = set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", " ".join(synopses)))
    assert [option for option in options_of(command) if option.isdisjoint(written)] == []
    assert written <= set().union(*options_of(command))


def test_the_reference_has_every_setting_with_its_default():
    section = REFERENCE[REFERENCE.index("\n## Settings") : REFERENCE.index("\n## JSON")]
    written = dict(re.findall(r"(?m)^\| `(\w+)` \| (?:`([^`]*)` )?\|", section))
    spelled = {True: "true", False: "false", (): "[]"}
    assert written == {key: spelled.get(value := getattr(Settings(), key), value) for key in KEYS}
    assert RULES.keys() == set(KEYS)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_has_examples_that_the_command_accepts(name):
    text = COMMANDS[name].get_help(click.Context(COMMANDS[name], info_name=name))
    examples = re.findall(rf"(?m)oceanfs-ctl ({name}\b.*?)(?= [ >#|&]|$)", text.partition("Example")[2])
    assert examples
    for words in map(shlex.split, examples):
        found = command_in(words)
        COMMANDS[found].make_context(found, words[len(found.split()) :])
