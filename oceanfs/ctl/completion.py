"""completion."""

import click
from click.shell_completion import get_completion_class

VARIABLE = "_OCEANFS_CTL_COMPLETE"


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a script that has Tab complete commands, options, devices, snapshots and settings."""
    script = get_completion_class(shell)
    assert script is not None
    print(script(context.find_root().command, {}, "oceanfs-ctl", VARIABLE).source())


COMMANDS = (completion,)
