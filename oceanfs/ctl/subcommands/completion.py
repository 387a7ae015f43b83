import click
from click.shell_completion import get_completion_class

from oceanfs.ctl.options import examples

VARIABLE = "_OCEANFS_CTL_COMPLETE"


@click.command(
    epilog=examples(
        "completion bash > ~/.local/share/bash-completion/completions/oceanfs-ctl",
        "completion fish > ~/.config/fish/completions/oceanfs-ctl.fish",
        "# then, in ~/.zshrc after compinit: source ~/.oceanfs-ctl.zsh",
        "completion zsh > ~/.oceanfs-ctl.zsh",
    )
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a script that has Tab complete commands, options, devices, snapshots and settings."""
    script = get_completion_class(shell)
    assert script is not None
    print(script(context.find_root().command, {}, "oceanfs-ctl", VARIABLE).source())
