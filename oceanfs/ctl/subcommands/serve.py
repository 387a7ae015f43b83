import os

import click

from oceanfs.api.webdav import StartWebdav, StopWebdav
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target

_FILE = click.Path(dir_okay=False, readable=False)


@click.command(
    epilog=examples(
        "serve",
        "# For other machines, with TLS:",
        "serve --listen :7413",
        "serve --listen :7413 --cert fullchain.pem --key privkey.pem --read-only",
        "serve --stop",
    )
)
@click.option("--listen", metavar="HOST:PORT", help="Default: 127.0.0.1:7413. With no HOST, all addresses.")
@click.option("--read-only/--read-write", default=None, help="Whether to refuse every change. Default: read-write.")
@click.option("--cert", metavar="FILE", type=_FILE, help="Your certificate, in PEM. Default: one that it makes.")
@click.option("--key", metavar="FILE", type=_FILE, help="That certificate's key.")
@click.option("--new-password", is_flag=True, help="Replace the password, and shut out whoever has the old one.")
@click.option("--stop", is_flag=True, help="Turn it off, and its links with it.")
@json_option
@pass_target
def serve(
    target: CommandTarget,
    listen: str | None,
    read_only: bool | None,
    cert: str | None,
    key: str | None,
    new_password: bool,
    stop: bool,
    as_json: bool,
) -> None:
    """Serve the volume by WebDAV, and print its address and password.

    It needs no mount, and stays on across restarts until --stop. It speaks plain HTTP on loopback, and TLS anywhere
    else. While it is on, an option that you leave out stays as it is.
    """
    if stop and (new_password or any(each is not None for each in (listen, read_only, cert, key))):
        raise click.UsageError("--stop goes with no other option but --json.")
    if (cert is None) != (key is None):
        raise click.UsageError("--cert and --key go together.")
    if stop:
        was_on = target.client().call(StopWebdav())
        if as_json:
            say_json({"stopped": was_on})
        remark("Stopped serving." if was_on else "WebDAV was not being served.")
        return
    files = (None if each is None else os.path.abspath(each) for each in (cert, key))
    access = target.client().call(StartWebdav(listen, read_only, next(files), next(files), new_password))
    if as_json:
        say_json(access)
        return
    rows = [("Address", access.url + " (read-only)" * access.read_only), ("User", access.user)]
    rows.append(("Password", access.password))
    if access.certificate is not None and access.fingerprint is not None:
        rows += ("Certificate", access.certificate), ("SHA-256", access.fingerprint)
    say_table(rows)
    if access.certificate is None:
        remark("Only this machine can connect. For others too, run `oceanfs-ctl serve --listen :7413`.")
