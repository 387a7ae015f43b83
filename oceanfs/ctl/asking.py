"""Asks before a command does what cannot be undone."""

import sys

import click

from oceanfs.errors import OceanError


def insist(question: str, *, yes: bool) -> None:
    if not yes and not sys.stdin.isatty():
        raise OceanError("Nothing was dropped; add --yes to go ahead.")
    if not yes:
        click.confirm(question, abort=True, err=True)
