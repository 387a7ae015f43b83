"""What another device shows of a file that is being written, and what a running program keeps."""

import os
import random
import shutil
import subprocess
from contextlib import suppress

import pytest

from testkit.devices import run, settle, wait_for
from tests.trees import names

OLD, NEW = (random.Random(seed).randbytes(3 << 20) for seed in (1, 2))
PART = 1 << 20


@pytest.mark.parametrize("mode", ["r+b", "wb"])
@pytest.mark.parametrize("ending", ["close", "fsync"])
def test_a_file_that_is_being_rewritten_stays_whole_elsewhere_while_its_blocks_travel(pair, mode, ending):
    new = random.Random(mode + ending).randbytes(len(OLD))
    (pair.here / "photo").write_bytes(OLD)
    pair.settle()
    with (pair.here / "photo").open(mode, 0) as file:
        received_bytes = pair.bob.status().bytes_received
        file.write(new[:PART])
        pair.settle()
        assert (pair.there / "photo").read_bytes() == OLD
        assert pair.ann.status().unfinished == (f"{pair.here.name}/photo",)
        assert "Still being written here" in pair.ann.ctl("sync").stderr
        wait_for(lambda: pair.bob.status().bytes_received > received_bytes + PART, "the blocks")
        file.write(new[PART:])
        file.close() if ending == "close" else os.fsync(file.fileno())
        wait_for(lambda: (pair.there / "photo").read_bytes() == new, "the new content")
        assert pair.ann.status().unfinished == ()


def test_a_new_file_appears_when_it_is_closed_and_the_one_that_it_replaces_stays_until_then(pair):
    (pair.here / "replaced").write_bytes(OLD)
    pair.settle()
    with (pair.here / "new").open("wb", 0) as new:
        (pair.here / "replaced").unlink()
        with (pair.here / "replaced").open("wb", 0) as replaced:
            for file in (new, replaced):
                file.write(NEW[:PART])
            (pair.here / "other").write_text("finished")
            pair.settle()
            assert "other" in names(pair.there) and "new" not in names(pair.there)
            assert not (pair.there / "replaced").exists() or (pair.there / "replaced").read_bytes() == OLD
    wait_for(lambda: len(names(pair.there)) == 3 and (pair.there / "new").exists(), "both files")
    pair.settle()
    assert (pair.there / "new").read_bytes() == (pair.there / "replaced").read_bytes() == NEW[:PART]


@pytest.mark.parametrize(("name", "mode"), [("output", "ab"), ("build.log", "wb")])
def test_an_appended_file_shows_as_it_grows(pair, name, mode):
    with (pair.here / name).open(mode, 0) as file:
        for count in (1, 2):
            file.write(b"line\n")
            pair.settle()
            assert (pair.there / name).read_bytes() == b"line\n" * count


def test_an_unfinished_file_is_as_durable_here_as_any(fleet):
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "photo").write_bytes(OLD)
    descriptor = os.open(ann.root / "photo", os.O_WRONLY)
    os.write(descriptor, NEW[:PART])
    settle(ann, bob)
    ann.kill()
    with suppress(OSError):
        os.close(descriptor)
    ann.mount()
    assert (ann.root / "photo").read_bytes() == NEW[:PART] + OLD[PART:]


PROGRAM = """
#include <stdio.h>
extern const char *later(void);
static const char padding[1 << 20] = {[900000] = NAME};
int main(void) {
    puts("started");
    fflush(stdout);
    int at = 900000 + getchar() - '\\n';
    printf("%c %s", padding[at], later());
}
"""
LIBRARY = "static const char padding[1 << 20] = {[900000] = NAME}; const char *later(void) { return padding + 900000; }"


def started(program):
    return subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def build(directory, name):
    directory.mkdir()
    for source, options in ((LIBRARY, "-shared -fPIC -o liblater.so"), (PROGRAM, "-o program -L. -llater")):
        (directory / "source.c").write_text(source.replace("NAME", f"'{name}'"))
        run("gcc", "source.c", *options.split(), "-Wl,-rpath,$ORIGIN", cwd=directory)
    return [directory / "program", directory / "liblater.so"]


def test_a_running_program_keeps_its_executable_and_libraries(pair, tmp_path):
    run("cp", *build(tmp_path / "old", "a"), pair.here)
    pair.settle()
    with started(pair.there / "program") as running:
        assert running.stdout.readline() == "started\n"
        run("cp", *build(tmp_path / "new", "b"), pair.here)
        pair.settle()
        assert run(pair.there / "program", stdin=None, input="\n").stdout == "started\nb b"
        assert running.communicate("\n")[0] == "a a"


def test_a_running_script_reads_on_in_its_old_text(pair):
    (pair.here / "script").write_text("#!/bin/bash\necho started\nread\necho old\n")
    (pair.here / "script").chmod(0o755)
    pair.settle()
    with started(pair.there / "script") as running:
        assert running.stdout.readline() == "started\n"
        (pair.here / "script").write_text("#!/bin/bash\n# A longer first line than before\necho new\n")
        pair.settle()
        assert running.communicate("\n")[0] == "old\n"


def test_a_copy_that_is_under_way_gets_one_whole_content(pair, tmp_path):
    (pair.here / "photo").write_bytes(OLD)
    pair.settle()
    with (pair.there / "photo").open("rb", 0) as source, (tmp_path / "copy").open("wb") as copy:
        copy.write(source.read(PART))
        (pair.here / "photo").write_bytes(NEW)
        pair.settle()
        assert (pair.there / "photo").read_bytes() == NEW
        shutil.copyfileobj(source, copy)
    assert (tmp_path / "copy").read_bytes() == OLD
