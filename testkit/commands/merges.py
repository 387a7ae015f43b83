"""`tools/simulate merges`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import click

from testkit.commands.seeds import first_option, seeds_option
from testkit.merge_comparison import cases_in, compare, random_case


@click.command()
@click.argument("repository", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@seeds_option(1000)
@first_option
def command(repository: Path | None, seeds: int, first: int) -> bool:
    """Compare the text merge with `git merge-file`.

    The cases are random edits, or the merge commits of REPOSITORY. It fails if both merge a file and differ.
    """
    cases = map(random_case, range(first, first + seeds)) if repository is None else cases_in(repository)
    with tempfile.TemporaryDirectory(prefix="oceanfs-merges-") as scratch:
        try:
            outcomes, differing = compare(cases, Path(scratch))
        except subprocess.CalledProcessError as failure:
            sys.exit(f"git cannot read {repository}: {failure.stderr.decode(errors='replace').strip()}")
    for case in differing:
        print(f"differs: {case.label}")
    counts = ", ".join(f"{who} {outcomes[who]}" for who in ("both", "only git", "only OceanFS", "neither"))
    print(f"{outcomes.total()} files. Merged by {counts}. Different results: {len(differing)}.")
    return not differing
