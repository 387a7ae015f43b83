"""Real editors and SQLite, used on two devices that are apart."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from oceanfs.api.files import Conflict
from testkit.devices import Pair, run
from tests.trees import names, texts

VIM_OPTIONS = {
    "vim": "writebackup nobackup backupcopy=no",
    "vim-backup": "backup backupcopy=no",
    "vim-copy": "writebackup nobackup backupcopy=yes",
}


@contextmanager
def apart(pair: Pair) -> Iterator[None]:
    pair.settle()
    pair.bob.go_offline()
    yield
    pair.bob.go_online()
    pair.settle()


def conflicts_in(pair: Pair) -> list[Conflict]:
    return pair.conflicts(pair.ann)


def substitute(editor: str, path: Path, old: str, new: str) -> None:
    if editor == "sed":
        run("sed", "-i", f"s/{old}/{new}/", path)
    else:
        options = f"set backupskip= backupdir=. directory=. {VIM_OPTIONS[editor]}"
        run("vim", "-u", "NONE", "-i", "NONE", "-Nes", "-c", options, "-c", f"%s/{old}/{new}/", "-c", "wq", path)


@pytest.mark.parametrize("editors", [("vim", "vim"), ("sed", "vim-copy"), ("vim-backup", "sed")], ids="+".join)
def test_saves_of_different_lines_merge_and_follow_a_renamed_directory(pair: Pair, editors: tuple[str, str]) -> None:
    (pair.here / "old").mkdir()
    (pair.here / "old/notes").write_text("one\ntwo\nthree\nfour\nfive\n")
    with apart(pair):
        for editor, side, word in zip(editors, (pair.here, pair.there), ("one", "five"), strict=True):
            substitute(editor, side / "old/notes", word, "draft")
            substitute(editor, side / "old/notes", "draft", word.upper())
        (pair.here / "old").rename(pair.here / "new")
    found = texts(pair.here)
    assert found == texts(pair.there)
    if "vim-backup" in editors:
        del found["new/notes~"]
    assert (found, conflicts_in(pair)) == ({"new/notes": "ONE\ntwo\nthree\nfour\nFIVE\n"}, [])


def test_saves_of_one_line_make_one_copy(pair: Pair) -> None:
    (pair.here / "notes").write_text("old\n")
    with apart(pair):
        for side, name in ((pair.here, "ann"), (pair.there, "bob")):
            substitute("vim", side / "notes", "old", "draft")
            substitute("sed", side / "notes", "draft", name)
    assert sorted(texts(pair.there).values()) == ["ann\n", "bob\n"]
    assert len(conflicts_in(pair)) == 1


def test_additions_at_the_end_merge_only_where_neither_changes_the_others_meaning(pair: Pair) -> None:
    scripts = {
        "app.log": ("echo up", "echo tick >> $0", "echo tick >> $0"),
        "shopping.txt": ("echo milk", "echo eggs >> $0", "sed -i '$a rye bread' $0"),
        "pulled.txt": ("seq 2", "seq 3 > $0", "rm $0; seq 4 > $0"),
        "edited.txt": ("seq 2", "(echo one; seq 2 3) > $0", "seq 3 > $0"),
        "app.toml": ("echo [production]", "echo [staging] >> $0", "echo wipe = true >> $0"),
        "app.json": (
            r"""printf '{\n"a": 1,\n"b": 1\n}\n'""",
            """sed -i '1a "n": 1,' $0""",
            """sed -i '2a "n": 2,' $0""",
        ),
    }
    for name, (start, _, _) in scripts.items():
        run("sh", "-c", f"{start} > $0", name, cwd=pair.here)
    with apart(pair):
        for name, (_, *edits) in scripts.items():
            for side, edit in zip((pair.here, pair.there), edits, strict=True):
                run("sh", "-c", edit, name, cwd=side)
    found = texts(pair.there)
    assert found == texts(pair.here)
    assert sorted(Path(conflict.path).name for conflict in conflicts_in(pair)) == ["app.json", "app.toml"]
    assert sorted(found["shopping.txt"].splitlines()) == ["eggs", "milk", "rye bread"]
    assert [found[name].split() for name in ("app.log", "pulled.txt", "edited.txt")] == [
        ["up", "tick", "tick"],
        ["1", "2", "3", "4"],
        ["one", "2", "3"],
    ]


def insert(connection: sqlite3.Connection, name: str) -> None:
    for _ in range(3):
        with connection:
            connection.executemany("insert into rows values (?, randomblob(500))", [(name,)] * 20)


def rows_in(path: Path) -> dict[str, int]:
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("pragma integrity_check").fetchall() == [("ok",)]
        return dict(connection.execute("select writer, count(*) from rows group by writer"))


@pytest.mark.parametrize("mode", ["delete", "wal"])
@pytest.mark.parametrize(("stays_open", "keep_copy"), [(False, False), (True, True)], ids=["closed", "open"])
def test_a_database_written_on_both_sides_becomes_two_and_either_can_be_kept(
    pair: Pair, mode: str, stays_open: bool, keep_copy: bool
) -> None:
    with closing(sqlite3.connect(pair.here / "app.db")) as connection:
        connection.executescript(f"pragma journal_mode={mode}; create table rows (writer, padding)")
        insert(connection, "base")
    with ExitStack() as stack:
        connections = {}
        with apart(pair):
            for side, name in ((pair.here, "ann"), (pair.there, "bob")):
                connections[name] = stack.enter_context(closing(sqlite3.connect(side / "app.db")))
                insert(connections[name], name)
            if not stays_open:
                stack.close()
        for name, connection in connections.items() if stays_open else ():
            insert(connection, name)
    pair.settle()

    (conflict,) = conflicts_in(pair)
    copy, count = Path(str(conflict.copy)).name, 120 if stays_open else 60
    assert sorted(names(pair.here)) == sorted(names(pair.there)) == [copy, "app.db"]
    rows = {name: rows_in(pair.there / name) for name in ("app.db", copy)}
    assert sorted(rows.values(), key=sorted) == [{"base": 60, "ann": count}, {"base": 60, "bob": count}]
    pair.settle()
    pair.ann.client.resolve(conflict.path, keep_copy=keep_copy)
    pair.settle()
    assert (list(names(pair.there)), conflicts_in(pair)) == (["app.db"], [])
    assert rows_in(pair.there / "app.db") == rows[copy if keep_copy else "app.db"]


@pytest.mark.parametrize("keep_copy", [False, True], ids=["original", "copy"])
def test_resolving_a_database_keeps_the_rows_that_are_only_in_its_log(pair: Pair, keep_copy: bool) -> None:
    with closing(sqlite3.connect(pair.here / "app.db")) as connection:
        connection.executescript("pragma journal_mode=wal; create table rows (writer)")
    with apart(pair):
        for side, name in ((pair.here, "ann"), (pair.there, "bob")):
            run("sqlite3", side / "app.db", ".dbconfig no_ckpt_on_close on", f"insert into rows values ('{name}')")
    (conflict,) = conflicts_in(pair)
    assert (pair.ann.root / f"{conflict.copy}-wal").exists()
    pair.ann.client.resolve(conflict.path, keep_copy=keep_copy)
    pair.settle()
    assert set(names(pair.there)) - {"app.db-shm"} == {"app.db", "app.db-wal"}
    (winner,) = {"ann", "bob"} - {conflict.device}
    assert rows_in(pair.there / "app.db") == {conflict.device if keep_copy else winner: 1}
