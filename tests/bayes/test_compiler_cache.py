"""Whatever befalls the compiled code on disk costs a compile, and nothing else."""

import ast
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import event
from numba.core.caching import NullCache

import heapbayes as hb
from heapbayes.compiled import jit
from tests.support.disk import full_disk

SOURCE = """
from numba import types

from heapbayes.compiled.jit import compiled
from heapbayes.compiled.routines import c_function


@compiled()
def scaled(x):
    return {factor} * x


def callback():
    global _scaled
    _scaled = scaled.dispatcher
    return c_function(types.float64(types.float64))(_one_more)


def _one_more(x):
    return _scaled(x) + 1
"""


class Program:
    """A compiled function, and a C callback that calls it. Each run starts as a process does."""

    def __init__(self, folder, monkeypatch):
        self.path = folder / "program.py"
        self.cache = folder / "cache"
        self.monkeypatch = monkeypatch
        self.write(factor=2)
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(self.cache))
        monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(self, factor):
        self.factor = factor
        self.path.write_text(SOURCE.format(factor=factor))

    def files(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())

    def compiles(self):
        """Run both functions, check their results, and say whether the compiler was needed."""
        spec = importlib.util.spec_from_file_location("program", self.path)
        module = importlib.util.module_from_spec(spec)
        self.monkeypatch.setitem(sys.modules, "program", module)
        self.monkeypatch.setattr(jit, "_announced_parts", set())
        spec.loader.exec_module(module)
        with event.install_recorder("numba:run_pass") as passes:
            assert module.scaled(5.0) == 5 * self.factor
            assert module.callback().ctypes(5.0) == 5 * self.factor + 1
        return bool(passes.buffer)


@pytest.fixture
def program(tmp_path, monkeypatch, capsys):
    return Program(tmp_path, monkeypatch)


def with_a_bit_flipped(content):
    """A pickle does not notice this in the machine code that it holds."""
    changed = bytearray(content)
    changed[len(content) // 8] ^= 1
    return changed


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "a bit flipped": with_a_bit_flipped,
}


def test_each_part_is_announced_by_name_and_loading_is_not(program, capsys):
    assert program.compiles()
    notices = [jit.COMPILING.format(part=part) for part in ("arithmetic", "sampler")]
    assert capsys.readouterr().err.splitlines() == notices
    assert not program.compiles()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("damage", DAMAGE)
def test_each_damaged_file_is_compiled_again_and_mended(program, damage):
    program.compiles()
    assert len(program.files()) == 2
    for file in program.files():
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
        assert program.compiles()
        assert not program.compiles()


def test_the_code_of_another_function_is_not_run(program):
    program.compiles()
    first, second = program.files()
    first.write_bytes(second.read_bytes())
    assert program.compiles()


def test_a_file_that_can_be_neither_read_nor_replaced_costs_a_compile(program):
    program.compiles()
    for file in program.files():
        file.unlink()
        file.mkdir()
    assert program.compiles()
    assert program.files() == []


def test_a_damaged_index_of_an_earlier_release_is_not_read(program):
    program.compiles()
    for file in program.files():
        file.with_suffix("").with_suffix(".nbi").write_bytes(b"\x80")
    assert not program.compiles()


@pytest.mark.parametrize("room", [0, 2000])
def test_a_full_disk_costs_a_compile_and_keeps_no_part_of_a_file(program, room):
    with full_disk(room):
        assert program.compiles()
    assert program.files() == []
    assert program.compiles()
    assert not program.compiles()


def test_an_upgrade_on_a_full_disk_never_runs_the_old_code(program):
    program.compiles()
    program.write(factor=30)
    with full_disk(2000):
        assert program.compiles()
    assert program.compiles()


def test_without_a_folder_that_can_be_written_each_run_compiles(program, tmp_path, monkeypatch):
    for name in ("cache", "__pycache__", "home"):
        (tmp_path / name).touch()
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    assert program.compiles()
    assert program.compiles()


def test_a_notice_that_cannot_be_printed_stops_nothing(program, monkeypatch):
    class FullLog:
        def write(self, text):
            raise OSError("No space left on device")

    monkeypatch.setattr(sys, "stderr", FullLog())
    assert program.compiles()


def test_sampling_needs_no_folder_for_pytensors_cache(tmp_path, neonatal_posterior):
    (tmp_path / "file").touch()
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'file' / 'cache'}"}
    code = (
        "import heapbayes as hb\n"
        "hb.prior_sweep(hb.read_model('neonatal'), {'default': {}}, draws=5, chains=1, tune=5)"
    )
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_numba_holds_its_caches_in_the_private_field_that_we_set():
    dispatcher = numba.njit(lambda: 0)
    callback = numba.cfunc("int64()")(lambda: 0)
    assert type(vars(dispatcher)["_cache"]) is NullCache
    assert type(vars(callback)["_cache"]) is NullCache


def test_no_function_of_the_package_asks_for_numbas_own_cache():
    for path in Path(hb.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        assert "cache" not in {node.arg for node in nodes if isinstance(node, ast.keyword)}, path
