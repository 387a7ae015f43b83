import pkgutil
from importlib import import_module

import click

import oceanfs.ctl
from oceanfs.ctl.main import cli


def test_every_module_s_commands_are_listed_and_found():
    modules = [import_module(f"oceanfs.ctl.{each.name}") for each in pkgutil.iter_modules(oceanfs.ctl.__path__)]
    commands = {command.name: command for module in modules for command in getattr(module, "COMMANDS", ())}
    context = click.Context(cli)
    assert {name: cli.get_command(context, name) for name in cli.list_commands(context)} == commands
