"""Each `run` imports a small package anew, as another process would."""

import errno
import os
import subprocess
import sys
import tempfile
from importlib import import_module, invalidate_caches
from pathlib import Path

import numba
import pytest

from neurotpst.runtime import kernel_cache

SOURCES = {
    "top": """
from neurotpst.runtime.compiled import kernel
from toy.constants import OFFSET
from toy import intrinsic
from toy.middle import middle
@kernel
def top(x):
    return middle(x) + OFFSET[0] + intrinsic.hundreds()
""",
    "middle": """
from neurotpst.runtime.compiled import inner_kernel, kernel
@inner_kernel
def bottom(x):
    return 2 * x
@kernel
def middle(x):
    return bottom(x) + 1
""",
    "constants": "import numpy\nOFFSET = numpy.array([10])\n",
    "unused": "UNUSED = 5\n",
    "__init__": "",
    "intrinsic": """
from numba import extending, types
def generate(context, builder, signature, arguments):
    return context.get_constant(types.int64, 100)
@extending.intrinsic
def hundreds(typing):
    return types.int64(), generate
""",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"toy/{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


def run(x=1):
    """The result, and whether it came from the cache."""
    for name in ("toy", *(f"toy.{name}" for name in SOURCES)):
        sys.modules.pop(name, None)
    invalidate_caches()
    kernel_cache._sources.cache_clear()
    top = import_module("toy.top").top
    return top(x), bool(top.stats.cache_hits)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def cached(folder):
    return sorted(path for path in (folder / "cache").rglob("*") if path.is_file())


def test_a_change_in_anything_that_a_kernel_uses_compiles_it_again(folder):
    assert [run(), run()] == [(113, False), (113, True)]
    for name, old, new, expected in [
        ("middle", "+ 1", "+ 2", (114, False)),
        ("middle", "2 * x", "3 * x", (115, False)),
        ("constants", "[10]", "[20]", (125, False)),
        ("intrinsic", "100", "200", (225, False)),
        ("unused", "5", "6", (225, True)),
    ]:
        edit(folder / f"toy/{name}.py", old, new)
        assert run() == expected, new
    assert len(cached(folder)) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda good: good[:-99], lambda good: good[:999] + b"????" + good[1003:]],
    ids=["empty", "cut short", "altered"],
)
def test_a_damaged_cache_is_rebuilt(folder, damage):
    run()
    for path in cached(folder):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(113, False), (113, True)]


def test_a_full_disk_only_costs_time(folder, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [run(), run()] == [(113, False)] * 2
    assert not cached(folder)


def test_first_runs_at_once_keep_each_other_s_kernels(folder):
    wait = "from toy.top import top; print(flush=True); input(); top({})"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": folder}
    runs = [subprocess.Popen([sys.executable, "-c", wait.format(x)], **pipes) for x in (1, 0.5)]
    for each in runs:
        each.stdout.readline()
    for each in runs:
        os.write(each.stdin.fileno(), b"\n")
    for each in runs:
        each.communicate()
    assert [run(1), run(0.5)] == [(113, True), (112.0, True)]


@pytest.mark.parametrize("change", ["del caching.FunctionCache", "caching.FunctionCache = object"])
def test_kernels_still_run_if_numba_s_insides_change(folder, change):
    code = f"""
import numba
from numba.core import caching, registry
registry.cpu_target.target_context.refresh()
{change}
from toy.top import top
print(top(1))
"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=folder).strip() == b"113"
    assert not cached(folder)


def test_the_temporary_folder_needs_no_user_id(folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.delattr(os, "getuid", raising=False)
    assert kernel_cache.private_temporary_folder().is_dir()


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_a_temporary_folder_that_others_can_write_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    kernel_cache.private_temporary_folder().chmod(0o777)
    with pytest.raises(PermissionError):
        kernel_cache.private_temporary_folder()
