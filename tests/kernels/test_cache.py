"""A kernel on disk runs only if it is whole and every source compiled into it is unchanged."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

from cvar_opt.compute import kernel_cache

SOURCES = {
    "cached_constant": "SCALE = 2\n",
    "cached_inner": "from cvar_opt.compute.compile import kernel\n@kernel\ndef inner(x):\n    return x + 1\n",
    "cached_middle": "from cached_inner import kernel, inner\n@kernel\ndef middle(x):\n    return inner(x)\n",
    "cached_outer": (
        "from cached_constant import SCALE\nfrom cached_middle import middle\n"
        "from cvar_opt.compute.compile import kernel\n@kernel\ndef outer(x):\n    return SCALE * middle(x)\n"
    ),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the sources afresh, and returns outer(10) and whether it came from the cache."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def run():
        kernel_cache.source_digest.cache_clear()
        outer = importlib.import_module("cached_outer").outer
        value = outer(10)
        for name in SOURCES:
            del sys.modules[name]
        return value, bool(outer.dispatcher.stats.cache_hits)

    assert run() == (22, False)
    return run


def test_an_edit_to_a_called_kernel_or_an_imported_constant_is_compiled_in(run, tmp_path):
    assert run() == (22, True)
    (tmp_path / "cached_inner.py").write_text(SOURCES["cached_inner"].replace("x + 1", "x + 2"))
    assert run() == (24, False)
    (tmp_path / "cached_constant.py").write_text("SCALE = 3\n")
    assert [run(), run()] == [(36, False), (36, True)]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:900] + bytes(50) + old[950:]])
@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(run, tmp_path, damage):
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(22, False), (22, True)]


def test_a_cache_that_cannot_be_written_costs_only_a_compilation(run, tmp_path, monkeypatch, caplog):
    (tmp_path / "cached_constant.py").write_text("SCALE = 3\n")
    monkeypatch.setattr(Path, "write_bytes", Mock(side_effect=OSError("No space left")))
    with caplog.at_level("INFO", "cvar_opt"):
        assert [run(), run()] == [(33, False), (33, False)]
    assert "compile a kernel again, because: No space left" in caplog.text


@pytest.mark.slow
def test_the_run_that_compiles_gives_the_figures_of_those_that_do_not(tmp_path):
    job = (
        "import cvar_opt as co; from benchmarks.sector_books import sector_model, sector_table;"
        "print(co.risk(sector_model(sector_table(200)), sampler='glasserman-li', samples=4000).cvar)"
    )
    settings = {"cwd": Path(__file__).parents[2], "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    first = subprocess.check_output([sys.executable, "-c", job], **settings)
    assert list(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output([sys.executable, "-c", job], **settings) == first
