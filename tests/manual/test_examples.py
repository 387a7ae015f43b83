"""Types the manual's sessions as they are written, and compares what comes out."""

import re
from pathlib import Path

from tests.manual.machines import NAMES, machines

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ("walkthrough.md", "everyday.md", "lost-device.md")
FIRST_AT_THE_CAFE, FIRST_BACK_HOME = "echo 'Wish you were here'", "oceanfs-ctl import ~/Letters"
JARGON = re.compile("weight|quorum|epoch|generation", re.IGNORECASE)


def steps_in(page):
    """Each machine and command, with the output that is shown after it."""
    for block in re.findall(r"^```console\n(.*?)^```", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL):
        before, *parts = re.split(rf"^({'|'.join(NAMES)})\$ (.*)\n", block, flags=re.MULTILINE)
        assert not before, f"{page} has a session that starts with no known prompt"
        yield from zip(parts[::3], parts[1::3], parts[2::3], strict=True)


def pattern_for(shown):
    """`...` is any lines if it stands alone, and otherwise any part of one."""
    parts = (map(re.escape, line.split("...")) for line in shown.splitlines())
    lines = (".*".join(each) + "\n" for each in parts)
    return "".join("(?:.*\n)*" if line == ".*\n" else line for line in lines)


def test_the_sessions_in_the_manual_work_as_written(tmp_path, fuse, internet):
    home, cafe = internet.router(mappable=True), internet.router("fully-random")
    home.start_miniupnpd("PCP", "NAT-PMP", "UPnP")
    made, token, compared = machines(tmp_path, internet, home), "", 0
    for page in PAGES:
        for name, command, shown in steps_in(page):
            if command.startswith(FIRST_AT_THE_CAFE):
                made["laptop"].host.move_to(cafe)
            elif command.startswith(FIRST_BACK_HOME):
                made["laptop"].host.move_to(home)
            result = made[name].shell(command.replace("TOKEN", token))
            output = result.stdout
            token = output.strip() if re.search(" (invite|share)", command) else token
            if shown:
                assert re.fullmatch(pattern_for(shown), output), f"{page}: {name}$ {command}\n{output}"
                compared += 1
            assert page != "walkthrough.md" or not JARGON.search(output + result.stderr), result
            assert not re.search("ERROR|Traceback", log := made[name].log()), log
    assert made["laptop"].log().count("network has changed") >= 2
    assert compared >= 15


def test_the_readme_and_the_walk_through_need_none_of_the_protocols_words():
    assert JARGON.findall((DOCS.parent / "README.md").read_text() + (DOCS / "walkthrough.md").read_text()) == []


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in (*DOCS.parent.glob("*.md"), *DOCS.rglob("*.md")):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(DOCS.parent)}: {path}#{anchor}")
    assert not broken


def test_every_source_file_that_the_docs_name_exists():
    path = r"`((?:oceanfs|daemon|tests|testkit|benchmarks|tools)/(?!default)[\w/.*-]+)"
    named = {each for page in DOCS.rglob("*.md") for each in re.findall(path, page.read_text())}
    assert named and [each for each in named if not any(DOCS.parent.glob(each.rstrip("/")))] == []
