"""What `tools/bench` and `tools/simulate` share: a program made of subcommands, and the types of their options."""

import math
import signal
import sys
from importlib import import_module

import click

COUNT = click.IntRange(min=1)


class FiniteRange(click.FloatRange):
    """A range of numbers that also refuses `inf` and `nan`."""

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


POSITIVE = FiniteRange(min=0, min_open=True)


class Program(click.Group):
    """Subcommands that are each the `command` of a module, which is imported only when it is needed.

    The first is the default. One that returns False has failed, and the program exits with 1.
    """

    def __init__(self, name: str, summary: str, modules: dict[str, str]) -> None:
        self._modules, self._default = modules, next(iter(modules))
        settings = {"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 120}
        super().__init__(name, help=f"{summary} The default command is `{self._default}`.", context_settings=settings)

    def run(self) -> None:
        sys.stdout.reconfigure(line_buffering=True)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that daemons and directories are cleaned up
        self.main(prog_name=self.name)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._modules)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(self._modules[cmd_name]).command if cmd_name in self._modules else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_unnamed = not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names)
        return super().parse_args(ctx, [self._default, *args] if is_unnamed else args)

    def invoke(self, ctx: click.Context) -> None:
        try:
            ctx.exit(1 if super().invoke(ctx) is False else 0)
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)
