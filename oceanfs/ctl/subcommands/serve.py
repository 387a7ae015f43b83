import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import click

from oceanfs.api.webdav import StartWebdav, StopWebdav
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.net.address import Address
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_group import folders_with
from oceanfs.statedir.launch import ensure_running
from oceanfs.statedir.webdav_files import hosted_by, listen_address, readable_webdav_settings, server_settings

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
    else. While it is on, an option that you leave out stays as it is. Your folders share one server, on which each has
    an address and a password of its own.
    """
    if stop and (new_password or any(each is not None for each in (listen, read_only, cert, key))):
        raise click.UsageError("--stop goes with no other option but --json.")
    if (cert is None) != (key is None):
        raise click.UsageError("--cert and --key go together.")
    asked = target.volume()
    client, state = target.client(), asked.top
    names = {each.state: each.name for each in folders_with(state.path)}
    if stop:
        was_on = client.call(StopWebdav())
        if as_json:
            say_json({"stopped": was_on})
        remark("Stopped serving." if was_on else "WebDAV was not being served.")
        if (left := server_settings(state)) is not None:
            remark(f"The server stays on for {_listed(hosted_by(state, left), names)}.")
        return
    files = (None if each is None else os.path.abspath(each) for each in (cert, key))
    request = StartWebdav(listen, read_only, next(files), next(files), new_password, None, names.get(state.path))
    if (host := _host_for(state, request, names)) is not None:
        if ensure_running(host):
            remark(f"Started the daemon for {host.path}, which runs the server.")
        request = replace(request, listen=None, certificate=None, key=None, host=str(host.path))
    access = client.call(request)
    if asked.path != state.path:
        remark(f"This is for all of {names[state.path]}, and not only for the shared directory.")
    if access.also_serves:
        remark(f"This server also has {_listed(access.also_serves, names)}, which this password does not open.")
    if as_json:
        say_json(access)
        return
    rows = [("Address", access.url + " (read-only)" * access.read_only), ("User", access.user)]
    rows.append(("Password", access.password))
    if access.certificate is not None and access.fingerprint is not None:
        rows += ("Certificate", access.certificate), ("SHA-256", access.fingerprint)
    say_table(rows)
    if access.certificate is None:
        command = "serve" if host is None else f"--folder {names[host.path]} serve"
        remark(f"Only this machine can connect. For others too, run `oceanfs-ctl {command} --listen :7413`.")


def _host_for(state: StateDirectory, request: StartWebdav, names: Mapping[Path, str]) -> StateDirectory | None:
    """Finds the other folder whose server this one is to use. Asking for another port is asking for one of its own."""
    if server_settings(state) is not None:
        return None
    kept = readable_webdav_settings(state)
    for path in sorted(names, key=lambda each: kept is None or str(each) != kept.host):
        if (serving := server_settings(host := StateDirectory(path))) is None:
            continue
        theirs = Address.parse(serving.listen)
        wanted = theirs if request.listen is None else listen_address(request.listen)
        if wanted not in (theirs, Address(theirs.host, 0)) and wanted.port != theirs.port:
            continue
        if wanted.host != theirs.host or request.certificate not in (None, serving.certificate):
            raise OceanError(
                f"The server on port {theirs.port} is that of {names[path]}. Choose another port, or give these "
                f"options to `oceanfs-ctl --folder {names[path]} serve`, which changes it for all its folders."
            )
        return host
    return None


def _listed(states: Iterable[str], names: Mapping[Path, str]) -> str:
    return ", ".join(names.get(Path(each), each) for each in states)
