"""The command-line options that several benchmarks take."""

from collections.abc import Callable, Iterable
from pathlib import Path

import click

from testkit.commands.program import COUNT, POSITIVE

FIGURES = Path(__file__).resolve().parent.parent / "docs" / "internals" / "figures"
SCRATCH = Path("/var/tmp")

scale_option = click.option("--scale", type=POSITIVE, default=1.0, help="Multiplies every size.")
seed_option = click.option("--seed", default=1, help="For what is simulated.")


def count_option(name: str, default: int, meaning: str, allowed: click.IntRange = COUNT) -> Callable:
    return click.option(name, type=allowed, default=default, metavar="N", help=meaning)


def subset_option(name: str, choices: Iterable[str]) -> Callable:
    """The command gets the chosen names as `names`."""
    settings = {"multiple": True, "default": list(choices), "show_default": "all", "help": "May be repeated."}
    return click.option(name, "names", type=click.Choice(list(choices)), **settings)


def scratch_option(meaning: str = "On the disk to time.") -> Callable:
    kind = click.Path(exists=True, file_okay=False, writable=True, resolve_path=True, path_type=Path)
    return click.option("--directory", type=kind, default=SCRATCH, callback=_refuse_special_file, help=meaning)


def figures_option(name: str) -> Callable:
    kind = click.Path(file_okay=False, writable=True, path_type=Path)
    settings = {"default": FIGURES, "show_default": "docs/internals/figures", "help": "Where to draw."}
    return click.option(name, "figures", type=kind, callback=_refuse_special_file, **settings)


def _refuse_special_file(context: click.Context, option: click.Parameter, path: Path) -> Path:
    """click refuses only a regular file where it expects a directory."""
    if path.exists() and not path.is_dir():
        raise click.BadParameter(f"{path} is not a directory.")
    return path
