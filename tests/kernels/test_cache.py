"""The compile cache is never stale, never another CPU's, and never the reason for a failure."""

import ast
import importlib
import inspect
import pkgutil
import shutil
from pathlib import Path

import numba
import pytest

import fastgamp as fg
from fastgamp.kernels import cache, task
from fastgamp.kernels.jit import FLAGS
from fastgamp.model import frozen
from tests.support.processes import python

DENOISE = "print(*fg.priors.Gaussian(var=1).denoise([4], 1)[0])"


@pytest.fixture
def denoise(tmp_path, monkeypatch):
    """Denoises as a new process would, with a cache of its own. Gives the count of compilations."""
    fg.priors.Gaussian(var=1).denoise([4], 1)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(task, "_compile", task._compile.__wrapped__)
    njit, compiled = numba.njit, []
    monkeypatch.setattr(numba, "njit", lambda f, **flags: compiled.append(f) or njit(f, **flags))

    def counted():
        compiled.clear()
        assert fg.priors.Gaussian(var=1).denoise([4], 1)[0] == 2
        return sum(not hasattr(first, "__code__") for first in compiled)  # given a signature

    return counted


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(fg.__file__).parent, tmp_path / "copy" / "fastgamp", ignore=ignored)


def test_a_damaged_file_is_replaced(denoise, tmp_path):
    assert (denoise(), denoise()) == (1, 0)
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    code = whole.index(b"ELF" if b"ELF" in whole else b"denoise") + 200
    for content in (b"", whole[:-99], whole[:code] + bytes(50) + whole[code + 50 :] + b"."):
        path.write_bytes(content)
        assert (denoise(), denoise()) == (1, 0)


def test_a_full_disk_leaves_no_file(denoise, tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        count = denoise()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (count, [path for path in tmp_path.rglob("*") if path.is_file()]) == (1, [])


def test_a_cache_that_cannot_be_written_is_still_read(denoise, monkeypatch):
    denoise()
    monkeypatch.setattr(Path, "write_bytes", pytest.fail)
    assert denoise() == 0


def test_each_cpu_has_files_of_its_own(tmp_path):
    names = []
    for k, settings in enumerate([{}, {"NUMBA_CPU_NAME": "generic"}]):
        folder = tmp_path / str(k)
        python("-c", f"import fastgamp as fg; {DENOISE}", NUMBA_CACHE_DIR=str(folder), **settings)
        names.append({path.name: path for path in folder.rglob("*.nbc")})
    assert names[0]
    assert names[0].keys().isdisjoint(names[1])
    with pytest.raises(ValueError, match="damaged"):  # even under the other's name
        cache._load(Path(shutil.copy(names[0][min(names[0])], names[1][min(names[1])])))


def test_source_that_changes_after_the_import(package, tmp_path):
    source = package / "priors" / "_gaussian.py"
    before = source.read_text()
    edited = before.replace("    return ", "    return -7.0, 1.0\n    return ", 1)
    source.with_suffix(".new").write_text(edited)
    replace = f"os.replace({str(source.with_suffix('.new'))!r}, {str(source)!r})"
    options = {"cwd": package.parent, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python("-c", f"import os, fastgamp as fg; {replace}; {DENOISE}", **options) == ["2.0"]
    assert python("-c", f"import fastgamp as fg; {DENOISE}", **options) == ["-7.0"]


def test_from_a_zip_with_no_folder_to_write_to(package, tmp_path):
    archive = shutil.make_archive(tmp_path / "package", "zip", package.parent)
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{archive}/below")
    script = """if True:
        import numpy as np, fastgamp as fg
        from fastgamp.kernels import cache, parallel
        x, model = np.zeros(4), fg.priors.Gaussian(var=1)
        slot = model.slot_for("mmse", x + 4, 1.0)
        slot = slot._replace(outputs=np.zeros((2, 2, 2)))
        parallel.over_chunks(model.bind(slot), np.array([0, 2, 4]), 2)()
        print(".zip" in fg.__file__, *slot.outputs[:, 0].flat, cache._digest("fastgamp.priors"))"""
    output = python("-c", script, cwd=tmp_path, PYTHONPATH=archive, **nowhere)
    assert output == ["True", *["2.0"] * 4, cache._digest("fastgamp.priors")]


def test_without_the_compiler_the_error_names_the_setting(denoise, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="unset NUMBA_DISABLE_JIT"):
        denoise()


def test_compiled_code_reads_nothing_that_its_name_leaves_out():
    for module in pkgutil.walk_packages(fg.__path__, "fastgamp."):
        if not module.name.startswith(("fastgamp.mpi", "fastgamp.__main__")):
            importlib.import_module(module.name)
    for function in filter(cache._package, list(FLAGS)):
        allowed = cache._package(function), "fastgamp.kernels"
        tree = ast.parse(Path(function.__code__.co_filename).read_text(encoding="utf-8"))
        imports = (node for node in tree.body if isinstance(node, ast.ImportFrom))
        foreign = {
            alias.asname or alias.name
            for node in imports
            if node.module.startswith("fastgamp") and not node.module.startswith(allowed)
            for alias in node.names
        }
        callees, _ = task._reached_from([function])
        for name, *attributes in frozen._chains(function.__code__):
            if name in foreign:
                value = function.__globals__[name]
                if inspect.ismodule(value):
                    value = getattr(value, attributes[0])
                is_number = isinstance(value, int | float)
                assert is_number or any(value is each for each in callees), (function, name)
