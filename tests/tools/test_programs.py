"""The command lines of `tools/bench` and `tools/simulate`."""

import re
from collections import Counter
from pathlib import Path

import pytest
from click.testing import CliRunner

from benchmarks.__main__ import PROGRAM as BENCH
from benchmarks.tables import Measurement, print_measurements
from testkit.__main__ import PROGRAM as SIMULATE
from testkit.commands import tree
from testkit.commands.seeds import seeded_command

ROOT = Path(__file__).parents[2]
SUBCOMMANDS = {
    f"{program.name} {name}": (program, name) for program in (BENCH, SIMULATE) for name in program.list_commands(None)
}


def invoke(program, *arguments, code=0):
    result = CliRunner().invoke(program, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.mark.parametrize("subcommand", SUBCOMMANDS)
def test_each_subcommand_is_listed_and_explains_its_options(subcommand):
    program, name = SUBCOMMANDS[subcommand]
    assert re.search(rf"^  {name} +[A-Z]", invoke(program, "--help"), re.MULTILINE)
    shown = invoke(program, name, "--help")
    assert shown.startswith(f"Usage: {subcommand} ")
    options = [each for each in program.get_command(None, name).params if each.param_type_name == "option"]
    assert options and all(each.help and each.opts[0] in shown for each in options)


def test_the_docs_name_only_launchers_and_subcommands_that_exist():
    text = "".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")))
    assert [path for path in re.findall(r"\btools/[\w.-]*\w", text) if not (ROOT / path).exists()] == []
    named = set(re.findall(r"\btools/(?:bench|simulate) [a-z]+", text))
    assert named and named <= SUBCOMMANDS.keys()


@pytest.mark.parametrize(
    ("program", "arguments", "cause"),
    [
        (BENCH, "sped", "No such command 'sped'"),
        (BENCH, "--part nothing", "--part"),
        (BENCH, "speed --figure chart.png", "must end in .svg"),
        (BENCH, "limits --scale nan", "not a finite number"),
        (BENCH, "commits --seconds inf", "not a finite number"),
        (BENCH, "archive --directory /dev/null", "--directory"),
        (BENCH, "tree --devices 10", "--devices"),
        (SIMULATE, "--seeds 0", "--seeds"),
        (SIMULATE, "collection --first -1", "--first"),
    ],
)
def test_a_bad_argument_is_named(program, arguments, cause):
    assert cause in invoke(program, *arguments.split(), code=2)


def test_a_failed_seed_fails_the_run_and_says_how_to_replay_it(monkeypatch):
    def simulate(seed, trace):
        assert seed != 4, "a cycle"
        return Counter(joins=2)

    monkeypatch.setattr(tree, "command", seeded_command("tree", "", simulate, []))
    shown = invoke(SIMULATE, "tree", "--first", "3", "--seeds", "3", code=1)
    assert "seed 4: AssertionError: a cycle" in shown and "replay: tools/simulate tree --trace --first 4" in shown
    assert " 4 joins\n2 of 3 seeds passed" in shown


def test_one_missed_target_fails_a_table(capsys):
    assert print_measurements([Measurement("Read", "1 ms"), Measurement("Write", "2 ms", "3 ms")])
    assert not print_measurements([Measurement("Write", "4 ms", "3 ms", is_met=False), Measurement("Read", "1 ms")])
    assert "| Write | 4 ms | 3 ms: MISSED |" in capsys.readouterr().out
