"""Makes conflicts between two devices."""

import re
from pathlib import Path

from testkit.devices import Pair, apart, run
from tests.trees import texts, write


def clash(pair: Pair, anns: str, bobs: str) -> None:
    """Writes `d/f`, and then runs a shell command on each device while they are apart. Ann's commits first."""
    write(pair.here, {"d/f": "old"})
    pair.settle()
    for file in filter(Path.is_file, pair.there.rglob("*")):  # in case bob is lazy
        file.read_bytes()
    with apart(pair.bob):
        run("sh", "-c", anns, cwd=pair.here)
        run("sh", "-c", bobs, cwd=pair.there)
        pair.ann.sync()
    pair.settle()


def untagged(top: Path) -> dict[str, str]:
    """Is `texts`, with the tags left out of the names of conflict copies."""
    return {re.sub(r"-[0-9a-f]{8}", "", path): text for path, text in texts(top).items()}
