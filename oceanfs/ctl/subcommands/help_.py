import click

from oceanfs.ctl.options import examples


@click.command("help", epilog=examples("help mount", "help snapshot create"))
@click.argument("names", metavar="[COMMAND]...", nargs=-1)
@click.pass_context
def help_(context: click.Context, names: tuple[str, ...]) -> None:
    """List the commands, or explain one."""
    context = context.find_root()
    for name in names:
        group = context.command
        if not isinstance(group, click.Group):
            break
        _, command, _ = group.resolve_command(context, [name])
        assert command is not None
        context = click.Context(command, context, name)
    click.echo(context.get_help())
