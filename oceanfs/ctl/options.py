"""Values that several commands take."""

import math

import click


def seconds(context: click.Context, parameter: click.Parameter, text: str) -> float:
    from oceanfs.volume.when import parse_duration_s

    duration_s = parse_duration_s(text)
    if not duration_s:
        raise click.BadParameter(f"{text!r} is not a duration; write it as 90s, 15m, 1h or 7d.")
    return duration_s


def _number(context: click.Context, parameter: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("nan is not a number of seconds.")
    return value


timeout_option = click.option(
    "--timeout", metavar="SECONDS", type=click.FloatRange(0), callback=_number, help="Give up, with exit code 1."
)
