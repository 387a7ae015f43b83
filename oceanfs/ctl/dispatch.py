"""Gathers the commands, runs one, and turns every failure into a sentence and an exit code."""

import io
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from oceanfs.ctl import subcommands, suggestions
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget
from oceanfs.ctl.waiting import interruptible
from oceanfs.errors import OceanError, as_sentence


def _modules() -> dict[str, str]:
    """Maps each command's name to its module's: `resume-voting` is in `resume_voting`, and `import` in `import_`."""
    stems = (name[:-3] for name in os.listdir(subcommands.__path__[0]) if name[0].isalpha() and name.endswith(".py"))
    return {stem.rstrip("_").replace("_", "-"): stem for stem in stems}


class _Commands(click.Group):
    """Imports only the command that is run. Most of a quick command's time goes on imports."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        modules = _modules()
        for module in [modules[cmd_name]] if cmd_name in modules else modules.values():  # all, to suggest one
            self.add_command(getattr(import_module(f"{subcommands.__name__}.{module}"), module))
        return self.commands.get(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Lists each summary in full, where click would cut it at the end of its line."""
        commands = {name: self.get_command(ctx, name) for name in self.list_commands(ctx)}
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(200)) for name, each in commands.items() if each])

    def invoke(self, ctx: click.Context) -> Any:
        with interruptible(""):
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--state",
    metavar="DIR",
    type=click.Path(path_type=Path, readable=False),
    help="The device's state directory. Default: that of the mount you are in, else $OCEANFS_STATE, else "
    "~/.local/share/oceanfs/default.",
)
@click.option(
    "--folder",
    metavar="NAME",
    help="One of those that `folders` lists, or a new one.",
    shell_complete=suggestions.folders,
)
@click.version_option(package_name="oceanfs")
@click.pass_context
def cli(context: click.Context, state: Path | None, folder: str | None) -> None:
    """A shared folder that acts as a real disk, works offline and keeps every version.

    \b
    Begin with:    oceanfs-ctl mount ~/Ocean
    For examples:  oceanfs-ctl COMMAND --help
    """
    context.obj = CommandTarget(state, folder)


def _fill_closed_streams() -> None:
    """Opens /dev/null for each closed stream, or the next file opened would take its number and be mistaken for it."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode))


def _run() -> None:
    try:
        sys.exit(cli.main(prog_name="oceanfs-ctl", standalone_mode=False))
    except click.Abort:
        raise OceanError("Nothing was changed.") from None
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:  # click repeats arguments as they are, and a glob may have supplied them
        if isinstance(error, click.UsageError) and error.ctx is not None:
            print(f"{error.ctx.get_usage()}\nTry '{error.ctx.command_path} --help' for help.\n", file=sys.stderr)
        message = error.format_message()
        if isinstance(error, click.NoSuchOption) and error.option_name in ("--state", "--folder"):
            example = "--state DIR" if error.option_name == "--state" else "--folder NAME"
            message = f"{error.option_name} goes before the command, as in `oceanfs-ctl {example} status`."
        remark(f"Error: {' '.join(message.split()) if isinstance(error, click.MissingParameter) else message}")
        sys.exit(error.exit_code)


def dispatch() -> None:
    _fill_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            _run()
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OceanError, OSError) as error:
        remark(as_sentence(error))
        sys.exit(1)
