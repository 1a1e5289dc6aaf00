"""The cache of compiled code: in new processes, and its store alone."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from stgp import _cache
from stgp._cache import Store

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no owners or modes")

PROGRAM = """
import jax, numpy as np
from stgp._cache import cache_folder
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
assert float(jax.jit(lambda x: x @ x)(np.arange(3.0))) == 5
print(events.count("/jax/compilation_cache/cache_hits"), cache_folder())
"""


def run(first="import stgp", **variables):
    """Return how many programs a new process found in a cache, and that cache's folder."""
    inherited = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    settings = inherited | {"JAX_PLATFORMS": "cpu"} | {k: str(v) for k, v in variables.items()}
    command = [sys.executable, "-c", first + PROGRAM]
    done = subprocess.run(command, env=settings, text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")
    hits, folder = done.stdout.strip().split(maxsplit=1)
    return int(hits), folder


def test_a_later_process_finds_a_small_program_and_mends_a_truncated_one(tmp_path):
    folder = tmp_path / "compiled"
    late = "import jax; jax.jit(abs)(1.0); import stgp"
    assert run(late, STGP_CACHE=tmp_path) == (0, str(folder))
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert [run(STGP_CACHE=tmp_path)[0] for _ in range(2)] == [0, 1]


def test_the_users_own_cache_is_left_alone(tmp_path):
    own = tmp_path / "own"
    first = f"import stgp, jax; jax.config.update('jax_compilation_cache_dir', {str(own)!r})"
    assert run(first, STGP_CACHE=tmp_path) == (0, str(own))
    assert list(tmp_path.rglob("*")) == [own]  # By JAX's own rule, the program is too small.


def test_a_folder_that_cannot_be_made_means_no_cache(tmp_path):
    (tmp_path / "file").touch()
    assert run(STGP_CACHE=tmp_path / "file") == (0, "None")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("STGP_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@posix
@pytest.mark.parametrize(
    ("platform", "variables", "expected"),
    [
        ("linux", {}, ".cache/stgp"),
        ("linux", {"XDG_CACHE_HOME": "{}/x"}, "x/stgp"),
        ("linux", {"XDG_CACHE_HOME": "relative", "STGP_CACHE": "1"}, ".cache/stgp"),
        ("linux", {"STGP_CACHE": "~/mine"}, "mine"),
        ("darwin", {}, "Library/Caches/stgp"),
        ("win32", {"LOCALAPPDATA": "{}/local"}, "local/stgp"),
    ],
)
def test_the_folder_follows_conventions(platform, variables, expected, home, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(home))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        folder = _cache._private_folder()
    assert (folder, folder.stat().st_mode & 0o777) == (home / expected / "compiled", 0o700)


@posix
@pytest.mark.parametrize(
    ("name", "value"), [("STGP_CACHE", "0"), ("STGP_CACHE", "Off"), ("HOME", "{}/absent")]
)
def test_nothing_is_created_when_it_is_off_or_there_is_no_home(name, value, home, monkeypatch):
    monkeypatch.setenv(name, value.format(home))
    assert (_cache._private_folder(), _cache.named_folder()) == (None, None)
    assert not list(home.iterdir())


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, None])
def test_what_others_could_have_written_is_not_used(mode, home, monkeypatch):
    store = Store(_cache._private_folder())
    store.put("key", b"code")
    assert store.get("key") == b"code"
    if mode is None:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        for path in (store.folder, *store.folder.iterdir()):
            path.chmod(mode)
    assert (_cache._private_folder(), store.get("key")) == (None, None)


def test_the_least_recently_used_entries_go(tmp_path):
    store, value = Store(tmp_path, limit=1_000_000), bytes(60_000)
    (tmp_path / "notes.txt").touch()
    store.put("used", value)
    for number in range(40):
        store.put(str(number), value)
        os.utime(store._path_of(str(number)), (number + 1, number + 1))
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 1_000_000
        os.utime(store._path_of("used"), (0, 0))
        assert store.get("used") == value
    assert (store.get("0"), store.get("39")) == (None, value)
    assert (tmp_path / "notes.txt").exists()


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    Store(tmp_path).put("key", b"code")
    assert not list(tmp_path.iterdir())


@posix
def test_writers_side_by_side_never_show_half_an_entry(tmp_path):
    values = [bytes([number]) * 500_000 for number in range(16)]

    def write_and_read(value):
        Store(tmp_path).put("long" * 99, value)
        return Store(tmp_path).get("long" * 99)

    with ThreadPoolExecutor(4) as pool:
        assert all(found in values for found in pool.map(write_and_read, values))
    assert len(list(tmp_path.iterdir())) == 1
