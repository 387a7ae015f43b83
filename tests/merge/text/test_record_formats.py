"""Where two additions at the end are both kept. `|` stands for a line ending."""

import mailbox

import pytest

from oceanfs.merge.text import merge_text
from oceanfs.merge.text.merging import append_text

SPELLINGS = pytest.mark.parametrize(("mark", "ending"), [("", "\n"), ("\ufeff", "\r\n")], ids=["plain", "BOM and CRLF"])
MAIL = "From ann@example.org Mon Jan  5 10:00:00 2026|Subject: {0}||{0}||".format


def merged(name, *versions, mark="", ending="\n", is_appended=True):
    bodies = ((mark + text.replace("|", ending)).encode() for text in versions)
    result = merge_text(name.encode(), *bodies, is_appended=is_appended)
    return result and result.data.decode().removeprefix(mark).replace(ending, "|")


RECORDS = [
    ("app.log", "started|", "Error: no.|  at main|", "done.|"),
    ("access_log", "", "GET /a|", "GET /b|"),
    ("app.log.1", "  1 a|", "  2 b|", "  3 c|"),
    ("output", "2026-01-05 10:00:00 a.|", "2026-01-05 10:00:01 b.|", "2026-01-05T10:00:02 c.|"),
    ("HEAD", *(f"{'0' * 40} {digit * 40} Ann <a@b> 1 +0000\tcommit: x|" for digit in "123")),
    ("events.jsonl", '{"n": 1}|', '{"n": 2}|', "[3]|"),
    ("events.json", '{"n": 1}|', '{"n": 2}|', '{"n": 3}|'),
    ("Inbox", MAIL("a"), MAIL("b"), MAIL("c")),
    ("new.mbox", "", MAIL("b"), MAIL("c")),
    (".bash_history", "ls|", "#1767607200|cd /|", " make && make test|"),
    (".zsh_history", ": 1:0;ls|", ": 2:0;a \\|b|", ": 3:0;c|"),
    ("fish_history", "- cmd: a|  when: 1|", "- cmd: b|  when: 2|", "- cmd: c|  when: 3|"),
    ("shopping.txt", "milk|", "2 eggs|", "rye bread|"),
    ("books.txt", "Emma|", "1984|", "Dune|"),
    ("words", "one|", "two|", "three|"),
    ("todo.md", "# Todo||- call Bob.|", "- [ ] pay rent|", "- wash|"),
    (".gitignore", "# Built|*.o|", "|# Logs|*.log|", "/out|"),
    ("requirements-dev.txt", "trio>=0.30|", "click==8.2|", "rich|"),
]


@SPELLINGS
@pytest.mark.parametrize("is_appended", [True, False], ids=["appended", "saved"])
@pytest.mark.parametrize(("name", "base", "first", "second"), RECORDS, ids=[row[0] for row in RECORDS])
def test_both_additions_to_independent_records_are_kept(name, base, first, second, mark, ending, is_appended):
    for ours, theirs in ((first, second), (second, first)):
        result = merged(name, base, base + ours, base + theirs, mark=mark, ending=ending, is_appended=is_appended)
        assert result == base + ours + theirs


@pytest.mark.parametrize(("name", "base", "first", "second"), RECORDS, ids=[row[0] for row in RECORDS])
def test_equal_records_both_stay_if_appended_and_count_once_if_saved(name, base, first, second):
    versions = base, base + first, base + first + second
    assert merged(name, *versions) == base + first + first + second
    assert merged(name, *versions, is_appended=False) == base + first + second


OTHERS = [
    ("app.toml", '[production]|host = "prod"|', "[staging]|", "wipe = true|"),
    ("config", "Host work|", "Host other|", "  ForwardAgent yes|"),
    ("config", "Host work|", "Host other|", "ForwardAgent yes|"),
    ("compose.yaml", "services:|  web:|    image: a|", "volumes:|", "    ports: []|"),
    ("todo.md", "# Todo|", "# Done|", "- pay rent|"),
    ("todo.txt", "wash|", "DONE|", "pay rent|"),
    ("todo.txt", "wash|", "Done:|", "pay rent|"),
    ("todo.txt", "wash|", "|done|", "pay rent|"),
    ("todo.txt", "wash|", "done|----|", "pay rent|"),
    ("orders.txt", "Alice|apples|", "|Bob|pears|", "plums|"),
    ("orders.txt", "Alice|• apples|", "Bob|• pears|", "• plums|"),
    ("orders.txt", "Alice|\u3000apples|", "Bob|\u3000pears|", "\u3000plums|"),
    ("orders.txt", "apples|", "Bob\uff1a|pears|", "plums|"),
    ("orders.md", "- apples|", "- Bob:|- pears|", "- plums|"),
    ("done.txt", "2026-01-05|wash|", "2026-01-06|dry|", "iron|"),
    ("meals.txt", "Monday|soup|", "Tuesday|rice|", "bread|"),
    ("todo.txt", "wash|", "done|~~~~|", "pay rent|"),
    ("work-log.txt", "Monday|- wash|", "Tuesday|- dry|", "- iron|"),
    ("plan.md", "- a|", "- b|", "  - part of a|"),
    ("steps.txt", "1. mix|", "2. bake|", "2. cool|"),
    ("letter.txt", "Dear Bob,|", "It rains.|", "It shines.|"),
    ("robots.txt", "User-agent: a|", "User-agent: b|", "Disallow: /|"),
    ("CMakeLists.txt", "project(a)|", "return()|", "add_executable(b b.c)|"),
    ("Dockerfile", "FROM a|", "FROM b|", "RUN make|"),
    ("run.sh", "true|", "cd|", "ls|"),
    ("CHANGELOG", "Version 1|", "Version 2|", "Fix a bug|"),
    ("log.py", "a = 1|", "b = 2|", "c = 3|"),
    (".env", "A=1|", "B=2|", "C=3|"),
    (".gitignore", "*.o|", "*.key|", "!my.key|"),
    ("new.json", "", '{"a": 1}|', '{"b": 2}|'),
    ("pretty.jsonl", '{|"a": [|', "1]}|", "2]}|"),
]


@SPELLINGS
@pytest.mark.parametrize(("name", "base", "first", "second"), OTHERS, ids=[row[0] for row in OTHERS])
def test_two_additions_to_anything_else_conflict(name, base, first, second, mark, ending):
    for ours, theirs in ((first, second), (second, first)):
        assert merged(name, base, base + ours, base + theirs, mark=mark, ending=ending) is None
        tails = (text.replace("|", "\n").encode() for text in (base, base + ours, theirs))
        assert append_text(name.encode(), b"", *tails) is None


@pytest.mark.parametrize("is_appended", [True, False], ids=["appended", "saved"])
@pytest.mark.parametrize(
    ("name", "base", "ours", "theirs"),
    [
        ("app.log", "Error a|", "Error b|", "  at main|"),
        ("fish_history", "- cmd: a|", "- cmd: b|", "  when: 1|"),
        (".zsh_history", "ls|", "rm -r \\|", "docs|"),
        (".bash_history", "ls|", "#1767607200|", "cd|"),
        ("a.mbox", MAIL("a"), MAIL("b"), "more of a|"),
        ("a.mbox", MAIL("a"), MAIL("b")[:-1], MAIL("c")),
    ],
)
def test_no_part_of_a_record_joins_the_other_sides_record(name, base, ours, theirs, is_appended):
    assert merged(name, base, base + ours, base + theirs, is_appended=is_appended) is None


@pytest.mark.parametrize("name", ["f", "notes.txt", "list.txt", "main.c", "app.log"])
@pytest.mark.parametrize(
    ("first", "second", "both"), [("a|b|c|", "a|b|c|d|", "a|b|c|d|"), ("A|b|c|", "a|b|c|", "A|b|c|")]
)
def test_a_change_that_both_saved_counts_once(name, first, second, both):
    for sides in ((first, second), (second, first)):
        assert merged(name, "a|b|", *sides, is_appended=False) == both


@pytest.mark.parametrize(("name", "base", "first", "second"), RECORDS[:-2], ids=[row[0] for row in RECORDS[:-2]])
def test_a_record_that_both_saved_counts_once_wherever_it_is_among_the_new(name, base, first, second):
    assert merged(name, base, base + first + second, base + second, is_appended=False) == base + first + second


def test_saved_records_that_share_only_some_lines_stay_whole():
    result = merged("app.log", "", "Error|  at a|", "Error|  at b|", is_appended=False)
    assert result == "Error|  at a|Error|  at b|"


@pytest.mark.parametrize("is_appended", [True, False], ids=["appended", "saved"])
def test_a_list_with_no_last_newline_keeps_its_items_apart(is_appended):
    assert merged("list.txt", "a", "a|b", "a|c", is_appended=is_appended) == "a|b|c"


def test_an_append_survives_the_other_sides_emptying_of_a_log():
    assert merged("app.log", "a|b|", "a|b|c|", "", is_appended=False) == merged("app.log", "a|b|", "", "a|b|c|") == "c|"


def test_a_mail_program_reads_every_message_of_a_merged_mbox(tmp_path):
    def deliver(name, start, subject):
        (tmp_path / name).write_bytes(start)
        box = mailbox.mbox(tmp_path / name)
        box.add(f"Subject: {subject}\n\nFrom here on, {subject}\n")
        box.close()
        return (tmp_path / name).read_bytes()

    base = deliver("base", b"", "one")
    result = merge_text(b"Inbox", base, deliver("ours", base, "two"), deliver("theirs", base, "three"))
    (tmp_path / "Inbox").write_bytes(result.data)
    box = mailbox.mbox(tmp_path / "Inbox")
    assert [message["Subject"] for message in box] == ["one", "two", "three"]
    box.close()
