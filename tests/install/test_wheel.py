"""What an installation gets, and what it can do with no FUSE."""

import os
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from oceanfs.mount import packages
from testkit.devices import run, wait_for

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, so that it lacks whatever either leaves out."""
    scratch = tmp_path_factory.mktemp("build")
    run(sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", scratch, cwd=CHECKOUT)
    (sdist,) = scratch.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        assert not [name for name in archive.getnames() if "/.venv/" in name]
    run("tar", "-xf", sdist, "-C", scratch)
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", scratch, cwd=str(sdist)[: -len(".tar.gz")])
    with zipfile.ZipFile(*scratch.glob("*.whl")) as archive:
        yield archive


def dist_info(wheel, name):
    return wheel.read(next(each for each in wheel.namelist() if each.endswith(f".dist-info/{name}"))).decode()


def test_the_wheel_has_every_file_of_both_packages_and_no_other(wheel):
    sources = {
        str(file.relative_to(package.parent)): file.read_bytes()
        for package in (CHECKOUT / "oceanfs", CHECKOUT / "daemon/oceanfsd")
        for file in package.rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }
    packed = {name: wheel.read(name) for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed.keys() == sources.keys() >= {"oceanfs/ui/static/index.html"}
    assert [name for name in sources if packed[name] != sources[name]] == []


def test_the_wheel_has_both_commands_and_needs_fuse_only_on_request(wheel):
    assert dist_info(wheel, "entry_points.txt").split("\n")[1:3] == [
        "oceanfs-ctl = oceanfs.ctl.main:main",
        "oceanfsd = oceanfsd.main:main",
    ]
    needs = [line for line in dist_info(wheel, "METADATA").splitlines() if line.startswith("Requires-Dist: pyfuse3")]
    assert needs == [f"Requires-Dist: {packages.PYFUSE3}; extra == 'mount'"]


def test_a_storage_server_runs_from_the_wheel_with_no_pyfuse3(wheel, fleet, tmp_path):
    wheel.extractall(site := tmp_path / "site")
    (site / "sitecustomize.py").write_text("import sys; sys.modules['pyfuse3'] = None")
    ann, server = fleet.founder(), fleet.device("server")
    environment = {**server.environment, "PYTHONPATH": str(site)}
    server.ctl("join", ann.client.invite("storage"), "--name", "server", "--listen", "127.0.0.1:0", env=environment)
    loaded = Path(f"/proc/{server.pid()}/maps").read_text()
    assert "lmdb" in loaded and "fuse" not in loaded.replace(str(tmp_path), "")
    (tmp_path / "file").write_bytes(os.urandom(300_000))
    ann.client.import_tree(tmp_path / "file", "file")
    version = ann.sync()
    wait_for(lambda: [each.holds for each in server.status().members] == [version] * 2, "the server to hold it")
    assert "pyfuse3<3.6,>=3.5" in fleet.device("laptop").refusal("mount", tmp_path / "mount", env=environment)


@pytest.mark.parametrize(
    ("marker", "command"),
    [
        ("pipx_metadata.json", "pipx inject oceanfs 'pyfuse3<3.6,>=3.5'"),
        ("uv-receipt.toml", "uv tool install --python {version} 'oceanfs[mount] @ git+{url}@stable'"),
        ("pyvenv.cfg", "{python} -m pip install 'pyfuse3<3.6,>=3.5'"),
    ],
)
def test_the_advice_fits_the_installer_and_the_distribution(tmp_path, monkeypatch, marker, command):
    (prefix := tmp_path / "oceanfs").mkdir()
    (prefix / marker).touch()
    (info := tmp_path / "oceanfs-0.1.0.dist-info").mkdir()
    control = '{"vcs": "git", "requested_revision": "stable"}'
    (info / "direct_url.json").write_text(f'{{"url": "{tmp_path.as_uri()}", "vcs_info": {control}}}')
    (tmp_path / "dnf").touch(0o755)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(prefix))
    monkeypatch.setattr(sys, "executable", "/somewhere/python")
    system, python = packages.commands_to_add_mounting()
    assert "dnf install fuse3 " in system and "pkgconf-pkg-config gcc" in system
    version = f"3.{sys.version_info.minor}"
    assert python == command.format(version=version, url=tmp_path.as_uri(), python=sys.executable)
