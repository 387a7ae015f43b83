import sys
from xml.etree import ElementTree

from benchmarks.deno.commits import CERTIFY_ALL, COMMIT, PRIMARY_COPY, WIN, mean_intervals
from benchmarks.deno.convergence import mean_distances
from benchmarks.options import FIGURES
from benchmarks.plots import figure
from testkit.devices import run


def test_a_win_comes_after_the_primarys_commit_and_before_ours_and_certify_alls():
    means = mean_intervals(9, 30, pull=True)
    assert means[PRIMARY_COPY].first < means[WIN].first < min(means[COMMIT].first, means[CERTIFY_ALL].first)
    assert means[WIN].last < means[COMMIT].last < means[CERTIFY_ALL].last


def test_weights_converge_unless_a_target_is_over_half():
    curves = mean_distances(3, 20, 40)
    assert curves.allowed[-1] < curves.allowed[0] / 1000
    assert curves.refused[-1] > curves.refused[0] / 100


def test_the_tool_draws_the_figures_that_the_docs_have(tmp_path):
    assert "| 27 |" in run(sys.executable, "-m", "benchmarks", "deno", "--trials", "1", "--directory", tmp_path).stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(path.name for path in FIGURES.glob("deno-*"))
    assert all("voters" in text or "servers" in text for text in map(words_in, tmp_path.iterdir()))


def test_the_same_data_gives_the_same_bytes(tmp_path):
    for name in ("one.svg", "other.svg"):
        with figure(tmp_path / name) as (axes,):
            axes.plot([1, 4, 9], label="squares")
    assert "squares" in words_in(tmp_path / "one.svg")
    assert (tmp_path / "one.svg").read_bytes() == (tmp_path / "other.svg").read_bytes()


def words_in(svg):
    return "".join(ElementTree.parse(svg).getroot().itertext())
