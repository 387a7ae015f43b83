"""The examples and the manual's code run as they are."""

import re
import sys
from pathlib import Path

import pytest

import oceanfs
from testkit.devices import run

ROOT = Path(__file__).parents[2]
OUTPUTS = {
    "counter.py": r"counted to 20\n",
    "follow.py": r"(version \d+ by ann: (added|modified) examples/chat/room\n){3}",
    "history.py": r"now: final\nheld: draft\nback then: draft\nfresh: final\n",
    "selection.py": r"header: b'HEAD'\ntrailer: b'TAIL'\n4,194,312 bytes, of which 0 are not here\n",
}


def python(scene, *arguments):
    environment = {**scene.ann.environment, "OCEANFS_STATE": str(scene.ann.state)}
    return run(sys.executable, "-W", "error", *arguments, env=environment, cwd=scene.ann.home)


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs(scene, example):
    assert re.fullmatch(OUTPUTS[example.name], python(scene, example).stdout)


def test_the_code_in_the_manual_runs_in_order(scene):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.DOTALL)
    assert len(blocks) >= 4
    assert python(scene, "-c", "\n".join(blocks)).stderr == ""


def test_every_public_name_can_be_imported():
    assert [name for name in oceanfs.__all__ if not hasattr(oceanfs, name)] == []
