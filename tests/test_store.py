"""Programs outlive a process. A stale or damaged one is never run."""

import contextlib
import errno
import inspect
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, python

import jaxpod
from jaxpod._base import compiling, environment
from jaxpod._base.devices import as_accelerator, using
from jaxpod._base.store import Store, users_store
from jaxpod._cli import main

MODEL = jaxpod.linear_model(-np.eye(2), [1, 0])
has_modes = pytest.mark.skipif(os.name != "posix", reason="It sets the modes of files.")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOD_CACHE", str(tmp_path / "store"))
    return tmp_path / "store"


@pytest.fixture
def compiles(folder, compilations, monkeypatch):
    """Tell whether a process that had nothing in its memory would compile a small program."""
    monkeypatch.setattr(compiling, "_executable", inspect.unwrap(compiling._executable))
    monkeypatch.setattr(environment, "installation", environment.installation.__wrapped__)

    def call():
        compilations.clear()
        assert MODEL.norm(np.array([3.0, 4.0])) == 5
        return any("_norm" in name for name in compilations)

    return call


def test_a_program_is_compiled_once_and_not_at_all_kept_if_the_folder_is_empty(
    compiles, monkeypatch
):
    assert compiles() and not compiles()
    monkeypatch.setenv("JAXPOD_CACHE", "")
    assert compiles() and compiles()


def other_device():
    other = mock.Mock(device_kind="other", process_index=0, client=jax.devices()[0].client)
    return mock.patch("jax.devices", return_value=[*jax.devices(), other])


@contextlib.contextmanager
def more_optimised():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


CHANGES = {
    "source": lambda: mock.patch.object(environment, "_SOURCE", "edited"),
    **{
        name: lambda name=name: mock.patch(f"{name}.__version__", "0.0.1")
        for name in ("jax", "jaxlib", "optax", "numpy", "scipy")
    },
    "python": lambda: mock.patch("sys.version", "4.0"),
    "processor": lambda: mock.patch.object(Path, "read_text", lambda _: "flags : sse2"),
    "machine": lambda: mock.patch("platform.machine", lambda: "riscv64"),
    "cores": lambda: mock.patch("os.sched_getaffinity", lambda _: range(99), create=True),
    "device": other_device,
    "precision": lambda: jax.enable_x64(False),
    "XLA's flags": lambda: mock.patch.dict(os.environ, XLA_FLAGS="--xla_cpu_enable_fast_math=true"),
    "JAX's settings": lambda: jax.threefry_partitionable(False),
    "JAX's flags": more_optimised,
    "our options": lambda: mock.patch.dict(compiling.HASTE, xla_cpu_enable_fast_min_max=True),
    "mesh": lambda: using(jax.sharding.Mesh(jax.devices(), ("all",))),
    "user's mesh": lambda: jax.set_mesh(jax.sharding.Mesh(jax.devices(), ("all",))),
    "path": as_accelerator,
}


@pytest.mark.parametrize("part", CHANGES)
def test_each_part_of_the_key_keeps_programs_apart(part, compiles):
    assert compiles()
    with CHANGES[part]():
        assert compiles()
    assert not compiles()


def test_a_setting_that_only_logs_is_no_part_of_the_key(compiles):
    assert compiles()
    with jax.log_compiles():
        assert not compiles()


def test_the_source_is_known_by_every_files_name_and_bytes(tmp_path):
    package = Path(shutil.copytree(ROOT / "jaxpod" / "hjb", tmp_path / "copy"))
    digests = [environment.source_digest(each) for each in (ROOT / "jaxpod" / "hjb", package)]
    assert digests[0] == digests[1]
    (package / "_grid.py").write_bytes((package / "_grid.py").read_bytes() + b" ")
    digests.append(environment.source_digest(package))
    (package / "_grid.py").rename(package / "_grids.py")
    assert len({*digests, environment.source_digest(package)}) == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
    ],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(damage, compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_that_is_whole_but_no_program_is_compiled_again(compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    Store(folder).put(entry.stem, b"nonsense")
    assert compiles()


def test_an_entry_is_not_taken_for_another(tmp_path):
    Store(tmp_path).put("one", b"data")
    shutil.copy(tmp_path / "one.program", tmp_path / "two.program")
    assert (Store(tmp_path).get("one"), Store(tmp_path).get("two")) == (b"data", None)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("call", ["tempfile.mkstemp", "os.replace", "pathlib.Path.mkdir"])
def test_a_full_or_read_only_disk_costs_only_time(call, code, compiles, folder):
    with mock.patch(call, side_effect=OSError(code, os.strerror(code))):
        assert compiles() and compiles()
    assert not list(folder.glob("*"))


def test_a_folder_that_cannot_be_made_costs_only_time(compiles, folder):
    folder.write_text("a file")
    assert compiles() and compiles()


@has_modes
@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770])
def test_nothing_is_loaded_from_a_folder_that_others_can_write(mode, compiles, folder):
    assert compiles() and folder.stat().st_mode & 0o077 == 0
    folder.chmod(mode)
    with pytest.warns(RuntimeWarning, match="Other users can write"):
        assert compiles()
    folder.chmod(0o755)
    assert not compiles()
    next(folder.iterdir()).chmod(0o666)
    assert compiles()


@has_modes
def test_nothing_is_loaded_from_another_users_folder(compiles):
    assert compiles()
    with mock.patch("os.geteuid", lambda: os.getuid() + 1), pytest.warns(RuntimeWarning):
        assert compiles()


def test_the_store_keeps_its_size_and_drops_what_was_used_longest_ago(tmp_path, random):
    store = Store(tmp_path, 3500)
    (tmp_path / "notes.txt").write_text("not ours")
    for key in "abcd":
        store.put(key, random.bytes(1000))
        time.sleep(0.02)  # A file's time may be as coarse as that.
        store.get("a")
        time.sleep(0.02)
    assert sorted(each.stem for each in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_small_entries_keep_the_size_too_though_few_writes_list_the_folder(tmp_path, random):
    store = Store(tmp_path, 500_000)
    with mock.patch.object(Store, "shrink", autospec=True, side_effect=Store.shrink) as shrink:
        for key in range(1200):
            store.put(str(key), random.bytes(500))
    assert 400_000 < sum(store.sizes().values()) <= 500_000 and shrink.call_count < 400


@pytest.mark.long
def test_writers_that_share_a_full_store_never_read_a_part(tmp_path):
    code = (
        "import pathlib, random, sys; from jaxpod._base.store import Store\n"
        "store, hits = Store(pathlib.Path(sys.argv[1]), 300_000), 0\n"
        "for key in random.choices(range(6), k=300):\n"
        "    data, found = random.Random(key).randbytes(70_000), store.get(str(key))\n"
        "    assert found in (None, data)\n"
        "    hits += found is not None; store.put(str(key), data)\n"
        "print(hits)"
    )
    with ThreadPoolExecutor(2) as pool:
        assert all(map(int, pool.map(lambda _: python("-c", code, tmp_path), range(2))))
    assert sum(Store(tmp_path).sizes().values()) <= 300_000


@pytest.mark.parametrize("call", ["pure_callback", "print", "SuperLU"])
def test_a_program_that_calls_python_is_not_kept(call, folder):
    def f(y):
        if call == "print":
            jax.debug.print("")
            return y
        return jax.pure_callback(np.sin, y, y, vmap_method="expand_dims")

    if call == "SuperLU":
        model = jaxpod.advection_diffusion((0, 1), 1 / 531, 0.01)
    else:
        model = jaxpod.sampled_model(lambda y, u: f(y), 2, 1, 0.5)
    jaxpod.simulate(
        jaxpod.Problem(
            model, 1.0, 1.0, 2, jaxpod.Interval(-1, 1), scheme="euler" if model.dt else "implicit"
        ),
        0.0,
    )
    assert not list(folder.glob("*"))


def test_the_command_shows_the_store_and_clears_it(compiles, folder, capsys, monkeypatch):
    compiles()
    for arguments, count in ([], 1), (["--clear"], 0), ([], 0):
        assert main(["cache", *arguments]) == 0
        assert capsys.readouterr().out.startswith(f"{folder}: {count} programs, ")
    monkeypatch.setenv("JAXPOD_CACHE", "")
    assert main(["cache", "--clear"]) == 0 and "no compiled" in capsys.readouterr().out
    monkeypatch.delenv("JAXPOD_CACHE")
    assert "jaxpod" in users_store().folder.parts


SECOND_PROCESS = """
import os, sys, jax, numpy as np
before = dict(jax.config.values)
import jaxpod
os.dup2(1, 2)  # so that anything that XLA logs is seen
names, a = [], float(sys.argv[1])
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: names.append(event))
model = jaxpod.semilinear_model(-np.eye(2), [1, 0], lambda y: a * y)
run = jaxpod.simulate(jaxpod.Problem(model, 1.0, 1.0, 4, jaxpod.Interval(-1, 1)), 0.0)
value = np.asarray(jaxpod.pod(np.asarray(run.states), 1).singular_values)[0]  # by LAPACK
print(sum("backend" in each for each in names), value, before.items() <= jax.config.values.items())
"""


@pytest.mark.long
@pytest.mark.parametrize("has_jaxs_own", [False, True])
def test_a_second_process_compiles_nothing_and_says_nothing(has_jaxs_own, folder, tmp_path):
    settings = {}
    if has_jaxs_own:  # What JAX loads from its own cache must not spoil ours.
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "TF_CPP_MIN_LOG_LEVEL": "3"}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        python("-c", SECOND_PROCESS, 0.1, JAXPOD_CACHE="", **settings)
    for a in 0.2, 0.7:
        count, value, is_unchanged = python("-c", SECOND_PROCESS, a, **settings).split()
        exact = np.linalg.norm(jnp.exp((a - 1) * np.linspace(0, 1, 5))) * 2**0.5
        assert float(value) == pytest.approx(exact, rel=1e-4) and is_unchanged == "True"
    assert count == "0" or has_jaxs_own
