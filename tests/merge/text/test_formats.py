"""Merges whose lines are apart, and whose meaning decides.

One text gives all versions: `«old¦new»` is a change of ours, `⟦old¦new⟧` one of theirs, and `|` a line ending.
"""

import os
import re
from random import Random

import pytest

from oceanfs.merge.text import merge_text
from oceanfs.merge.text.lines import diff, merge_changes

SPELLINGS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]


def versions(text, codec="utf-8", ending="\n"):
    """The base, ours, theirs, and the text with both changes."""
    for ours, theirs in ((1, 1), (2, 1), (1, 2), (2, 2)):
        chosen = re.sub("⟦(.*?)¦(.*?)⟧", rf"\{theirs}", re.sub("«(.*?)¦(.*?)»", rf"\{ours}", text))
        yield chosen.replace("|", ending).replace("‖", "|").encode(codec)


def results(name, text, *spelling):
    base, ours, theirs, _ = versions(text, *spelling)
    merges = merge_text(name.encode(), base, ours, theirs), merge_text(name.encode(), base, theirs, ours)
    return {merge and merge.data for merge in merges}


MERGING = [
    ("a.json", '{|"a": «1¦2»,|"b": ⟦1¦true⟧|}'),
    ("a.json", '{|«¦"x": 1,|»"a": {|⟦¦"x": 2,|⟧"b": 1|}|}|'),
    ("a.json", '[|«¦{"n": 0},|»{"n": 1},|{|"a": «1¦2»,|"b": ⟦1¦2⟧|}|]|'),
    ("tsconfig.json", '// Mine|{|"a": «1¦2», /* "a": */|"url": "http://x,]",|"b": [⟦1¦2⟧,],|}|'),
    ("a.ipynb", '{"cells": [|«¦{"id": "n"},|»{"id": "a", "source": [|"«x¦y»\\n",|"\\n",|"⟦p¦q⟧"|]}|]}|'),
    ("a.toml", "«¦[tool.a]|x = 1|»[project]|n = nan|⟦¦[tool.b]|x = 1|⟧"),
    ("a.toml", 'text = """|«a¦b»|-|⟦c¦d⟧|"""|'),
    ("a.yaml", "a: &base|  x: «1¦2»|b:|  <<: *base|  y: !Ref ⟦p¦q⟧|---|c: 1|"),
    ("ci.yml", "steps:|«¦- run: new|»- name: a|  run: ‖|    «x¦y»|    ⟦p¦q⟧|"),
    ("a.ini", "top = «1¦2»|[a]|list =|  x|⟦¦  y|⟧[b]|flag|"),
    ("a.service", "[Service]|Environment=A=«1¦2»|Environment=B=⟦1¦2⟧|"),
    (".env", "export A=«1¦2»|# note|KEY=\"x|y\"|B=⟦¦'b'⟧|"),
    ("a.xml", '<?xml version="1.0"?>|<a>|«¦<b id="0"/>|»<b id="1">é &amp;</b>|⟦¦<b id="2"/>|⟧</a>|'),
    ("a.csv", 'name,amount|«¦"x|y",0|»a,1|b,⟦2¦3⟧|'),
    ("a.csv", "a;«1¦5»|b;2|⟦¦c;3|⟧"),
    ("a.py", '«¦import os|»def f():|    """«A¦B».||    ⟦C¦D⟧."""|    x = «1¦2»|    return f"{x:#x}\\n\\d" * ⟦1¦2⟧|'),
    ("a.py", "if a:|    pass|«¦elif b:|    pass|»elif c:|    x = ⟦1¦2⟧|"),
    ("a.py", "x = «1¦2»|y = ⟦1¦2⟧|"),
    ("config", "Host «work¦job»|  User a|  Port ⟦1¦2⟧|"),
    ("a.md", "# «Todo¦Jobs»|- a|- ⟦b¦B⟧|⟦¦- c|⟧|«¦## Why|»Text.||⟦More¦Less⟧.|"),
    ("notes", "[«draft¦final»]|a|text|⟦c¦d⟧|"),
    ("notes.md", "{{ title }}|«a¦b»|⟦c¦d⟧|"),
]

CONFLICTING = [
    ("a.json", '{|«¦"port": 1,|»"a": 1,|⟦¦"port": 2,|⟧"b": 1|}|'),
    ("A.JSON", '{|«¦"port": 1,|»"a": 1,|⟦¦"p\\u006frt": 1,|⟧"b": 1|}|'),
    (".eslintrc", '// Mine|{|«¦"port": 1,|»"a": 1,|⟦¦"port": 2,|⟧"b": 1,|}|'),
    ("a.json", '{|«¦"in": {|»"a": 1,|"b": 1,|⟦¦"new": 1,|⟧"c": 1,|"d": 1|«¦}|»}|'),
    ("a.json", '[|«¦"x",|»"a",|"b",|⟦¦"x",|⟧"c"|]|'),
    ("a.ipynb", '{"cells": [|«¦{"id": "n", "x": 1},|»{"id": "a"},|⟦¦{"id": "n"},|⟧{"id": "b"}|]}|'),
    ("pyproject.toml", "«¦[tool.ruff]|a = 1|»[project]|n = 1|⟦¦[tool.ruff]|b = 1|⟧"),
    ("a.toml", "[production]|a = 1|«¦[staging]|»b = 1|⟦¦wipe = true|⟧"),
    ("a.yaml", "«¦port: 1|»a: 1|⟦¦'port': 2|⟧"),
    ("a.yaml", "a:|  x: 1|«¦b:|»  y: 1|⟦¦  z: 1|⟧"),
    ("a.yaml", "a: «&x ¦»1|b: 1|⟦¦c: *x|⟧"),
    ("a.yaml", "a: «¦&x »1|b: 1|c: ⟦¦&x ⟧1|"),
    ("a.ini", "[a]|«¦Port = 1|»x = 1|⟦¦port: 1|⟧"),
    ("setup.cfg", "«¦[b]|y = 1|»[a]|x = 1|⟦¦[b]|z = 1|⟧"),
    ("config", "[a]|\tx = 1|«[b]|¦»\ty = 1|⟦¦\tz = 1|⟧"),
    (".env.local", "«¦export PORT=1|»A=1|⟦¦PORT=2|⟧"),
    (".env", 'A=«1¦"1»|B=1|⟦¦N=1|⟧C=1|D=«1¦1"»|'),
    ("a.xml", '<a|«¦ port="1"|» b="1"|⟦¦ port="2"|⟧/>|'),
    ("a.xml", "<a>|«¦<port>1</port>|»<b/>|⟦¦<port>2</port>|⟧</a>|"),
    ("a.svg", '<a>|«¦<b id="n"/>|»<g>|⟦¦<c id="n"/>|⟧</g></a>|'),
    ("a.xml", "<a>|«¦<!--|»<b/>|⟦¦<new/>|⟧<c/>|«¦-->|»</a>|"),
    ("a.plist", "<dict>|<key>a</key>|«¦<key>n</key>|»<key>b</key>|⟦¦<key>n</key>|⟧</dict>|"),
    ("a.csv", "«name,amount|a,1|¦name,date,amount|a,May,1|»⟦¦b,2|⟧"),
    ("a.tsv", "«from\tto|a\tb|¦to\tfrom|b\ta|»c\tc|⟦¦d\te|⟧"),
    ("a.csv", "«a,1|b,2|¦a,x,1|b,x,2|»⟦¦c,3|⟧"),
    ("a.csv", "id,n|«¦7,a|»1,b|⟦¦7,c|⟧"),
    ("a.py", "«¦def f(): return 1|»x = 1|⟦¦def f(): return 2|⟧"),
    ("a.py", "D = {|«¦'k': 1,|»'a': 1,|⟦¦\"k\": 2,|⟧}|"),
    ("a.py", "f(|«¦k=1,|»a=1,|⟦¦k=2,|⟧)|"),
    ("a.py", "def f():|    a()|«¦def g():|»    b()|⟦¦    c()|⟧"),
    ("tool", "#!/usr/bin/python3|if a:|«    b()|¦»    # and|⟦    c()|¦⟧d()|"),
    ("todo.md", "# Todo|- a|«¦# Done|»- b|⟦¦- pay rent|⟧"),
    (".npmrc", "a=1|«¦port=1|»b=1|⟦¦port=2|⟧"),
    ("config", "Host work|  User a|«¦Host other|»  Port 1|⟦¦  ForwardAgent yes|⟧"),
]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
@pytest.mark.parametrize(("name", "text"), MERGING, ids=[name for name, _ in MERGING])
def test_independent_changes_merge_with_their_layout(name, text, spelling):
    *_, both = versions(text, *spelling)
    assert results(name, text, *spelling) == {both}


@pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
@pytest.mark.parametrize(("name", "text"), CONFLICTING, ids=[name for name, _ in CONFLICTING])
def test_a_merge_that_means_something_else_is_a_conflict(name, text, spelling):
    base, ours, theirs, _ = (body.splitlines(keepends=True) for body in versions(text))
    by_lines = merge_changes(base, diff(base, ours), diff(base, theirs), is_checked=True)
    assert by_lines is not None, "the lines alone should merge"
    assert results(name, text, *spelling) == {None}


UNREADABLE = {
    "broken": ("a.json", "[«1¦2»,|⟦1¦2⟧,|"),
    "deep JSON": ("a.json", "[«1¦2»,|⟦1¦2⟧,|" + "[" * 101 + "]" * 102),
    "very deep JSON": ("a.json", "[«1¦2»,|⟦1¦2⟧,|" + "[" * 100_000),
    "open comments": ("a.json", "[«1¦2»,|⟦1¦2⟧]|" + "/* " * 100_000),
    "deep TOML": ("a.toml", "a = «1¦2»|b = ⟦1¦2⟧|c = " + "[" * 5000),
    "long TOML key": ("a.toml", "a = «1¦2»|b = ⟦1¦2⟧|" + "c." * 100_000 + "c = 1"),
    "deep YAML": ("a.yaml", "a: «1¦2»|b: ⟦1¦2⟧|c:|" + "- " * 5000),
    "large YAML": ("a.yaml", "a: «1¦2»|b: ⟦1¦2⟧|#" + "x" * (128 << 10)),
    "later YAML": ("a.yaml", "%YAML 1.3|---|a: «1¦2»|b: ⟦1¦2⟧|"),
    "YAML escape": ("a.yaml", 'a: «1¦2»|b: ⟦1¦2⟧|c: "\\UFFFFFFFF"|'),
    "deep XML": ("a.xml", "<a>«1¦2»|<b/>⟦1¦2⟧|" + "<a>" * 50_000 + "</a>" * 50_001),
    "XML entity": ("a.xml", '<!DOCTYPE a [<!ENTITY e "x">]><a>«1¦2»|<b/>⟦1¦2⟧|&e;</a>'),
    "deep Python": ("a.py", "a = «1¦2»|b = ⟦1¦2⟧|c = " + "-" * 50_000 + "1"),
    "long Python sum": ("a.py", "a = «1¦2»|b = ⟦1¦2⟧|c = " + "1+" * 2000 + "1"),
    "Python 3.12 alias": ("a.py", "a = «1¦2»|b = ⟦1¦2⟧|type C = int"),
    "Python 3.12 quotes": ("a.py", 'a = «1¦2»|b = ⟦1¦2⟧|f"{a["k"]}"'),
    "Python 3.12 backslash": ("a.py", "a = «1¦2»|b = ⟦1¦2⟧|f\"{'\\n'.join(a)}\""),
    "Python 3.12 line break": ("a.py", 'a = «1¦2»|b = ⟦1¦2⟧|f"{a +|b}"'),
    "Python 3.14 template": ("a.py", 'a = «1¦2»|b = ⟦1¦2⟧|t"{a}"'),
}


@pytest.mark.parametrize("case", UNREADABLE)
def test_what_not_every_device_can_parse_is_a_conflict(case):
    assert results(*UNREADABLE[case]) == {None}


def test_parsing_follows_no_alias_and_runs_no_code(tmp_path):
    aliases = "".join(f"k{n + 1}: &k{n + 1} [*k{n}, *k{n}]|" for n in range(80))
    for name, text in (
        ("a.yaml", f"k0: &k0 «1¦2»|{aliases}run: !!python/object/apply:os.mkdir [{tmp_path}/ran]|b: ⟦1¦2⟧|"),
        ("a.py", f"a = «1¦2»|__import__('os').mkdir('{tmp_path}/ran')|b = ⟦1¦2⟧|"),
    ):
        assert results(name, text) == {list(versions(text))[-1]}
    assert not any(tmp_path.iterdir())


def test_no_damage_to_a_file_makes_its_parser_raise():
    random, verdicts = Random(0), set()
    for _ in range(int(os.environ.get("OCEANFS_DAMAGED_TEXTS", "500"))):
        name, text = random.choice(MERGING + CONFLICTING)
        for _ in range(random.randint(1, 3)):
            at = random.randint(0, len(text))
            text = text[:at] + random.choice([*"[]{}<>\"'\\:,&*!?%#-=| \t\x85\ufeffé0", "", "\r"]) + text[at:]
        verdicts |= {result is None for result in results(name, text)}
    assert verdicts == {True, False}
