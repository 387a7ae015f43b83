import click

from oceanfs.api.webdav import CreateLink, ListLinks, RevokeLink, SharedLink
from oceanfs.ctl.options import examples, path_argument, seconds
from oceanfs.ctl.output import json_option, remark, say, say_json, say_list, short_time
from oceanfs.ctl.target import CommandTarget, pass_target


class _LinkCommands(click.Group):
    """Takes `link PATH` for `link create PATH`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_path = bool(args) and args[0] not in (*self.commands, *ctx.help_option_names)
        return super().parse_args(ctx, ["create", *args] if is_path else args)


@click.group(
    cls=_LinkCommands,
    subcommand_metavar="PATH [--expires 7d] [--json] | COMMAND [ARGS]...",
    epilog=examples("link report.pdf", "link photos --expires 30d", "link list", "link revoke 3f9a01c2"),
)
def link() -> None:
    """Give someone with only a browser one file or directory, read-only.

    The address is on the server that `oceanfs-ctl serve` runs, and needs no password.
    """


@link.command(epilog=examples("link create report.pdf --expires 12h"))
@path_argument()
@click.option("--expires", metavar="DURATION", default="7d", callback=seconds, help="How long it works. Default: 7d.")
@json_option
@pass_target
def create(target: CommandTarget, path: str, expires: float, as_json: bool) -> None:
    """Print a new link. The word `create` may be left out."""
    made = target.client(path).call(CreateLink(target.in_volume(path, to_replace=True), expires))
    assert made.url is not None
    if as_json:
        say_json(made)
        return
    say(made.url)
    remark(f"Whoever has this can read /{made.path} until {short_time(made.expires)}.")
    remark(f"`oceanfs-ctl link revoke {made.id}` ends it.")
    if made.url.startswith("http:"):
        remark("It works only on this machine. For others, run `oceanfs-ctl serve --listen :7413`, then `link list`.")


@link.command("list", epilog=examples("link list"))
@json_option
@pass_target
def list_(target: CommandTarget, as_json: bool) -> None:
    """List this device's links, oldest first."""
    say_list(target.client().call(ListLinks()), as_json, _row, "This device has no links.")


@link.command(epilog=examples("link revoke 3f9a01c2"))
@click.argument("id_or_url", metavar="ID")
@pass_target
def revoke(target: CommandTarget, id_or_url: str) -> None:
    """End a link at once. Name it by its id, or by its address."""
    remark(f"Revoked the link to /{target.client().call(RevokeLink(id_or_url)).path}.")


def _row(each: SharedLink) -> tuple[str, ...]:
    state = "(the server is off)" if each.url is None else each.url if each.available else "(it has been moved away)"
    return each.id, f"/{each.path}", f"until {short_time(each.expires)}", state
