"""Scenarios beyond memory."""

import errno
import gc
import os
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import cvar_opt as co
from cvar_opt.common.progress import listening
from cvar_opt.compute.memory import use_memory
from cvar_opt.sampling import generate
from cvar_opt.scenarios import block_store, disk
from cvar_opt.scenarios.block_store import BlockStore

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "scratch_folder", lambda: tmp_path)
    return tmp_path


def open_files(folder):
    names = []
    for handle in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            names.append(str(handle.readlink()))
    return [name for name in names if name.startswith(str(folder))]


def test_parts_hold_the_very_scenarios_of_one_matrix(model, monkeypatch):
    whole = co.simulate(model, 12_345, sampler="glasserman-li")
    monkeypatch.setattr(generate, "_PART_CELLS", 100_000)
    split = co.simulate(model, 12_345, sampler="glasserman-li")
    assert len(split.matrix.inner.store) > 1
    assert np.array_equal(split.losses.toarray(), whole.losses.toarray())
    assert np.array_equal(split.likelihood_ratios, whole.likelihood_ratios)


def test_the_answer_from_disk_is_that_from_memory_to_the_last_bit(model, no_room):
    in_memory = co.optimize(model, samples=12_000, resamples=2, threads=1)
    no_room()
    assert co.simulate(model, 12_000, sampler="crude").matrix.inner.store.disk_bytes > 0
    assert co.optimize(model, samples=12_000, resamples=2, threads=2).to_dict() == in_memory.to_dict()


def test_parts_hold_the_markets_moves_to_seven_digits(market_model, monkeypatch):
    whole = co.simulate(market_model, 6000, sampler="crude")
    monkeypatch.setattr(generate, "_PART_CELLS", 60_000)
    split = co.simulate(market_model, 6000, sampler="crude")
    assert len(split.matrix.inner.store) > 1
    losses = whole.losses.toarray()
    rows = np.array([5999, 0, 3000])
    weights = np.linspace(0, 1 / 3000, 6000)
    assert np.abs(split.losses.toarray() - losses).max() < 1e-4
    assert split.matrix.rows(rows).toarray() == pytest.approx(losses[rows], abs=1e-4)
    assert split.matrix.times(np.arange(12.0)) == pytest.approx(losses @ np.arange(12.0), abs=1e-3)
    assert split.matrix.weighted_sums(weights) == pytest.approx(weights @ losses, abs=1e-5)


@pytest.mark.slow
def test_market_values_give_the_same_answer_from_disk_and_on_two_threads(market_model, no_room):
    in_memory = co.optimize(market_model, samples=4000, resamples=2, threads=1)
    no_room()
    assert co.simulate(market_model, 4000).matrix.inner.store.disk_bytes > 0
    assert co.optimize(market_model, samples=4000, resamples=2, threads=2).to_dict() == in_memory.to_dict()


def test_an_imported_file_stays_on_disk(cli, book, tmp_path, monkeypatch):
    book.to_csv(tmp_path / "book.csv", index=False)
    assert cli("simulate", tmp_path / "book.csv", "--samples", 3000, "--out", tmp_path).code == 0
    book[::-1].to_csv(tmp_path / "book.csv", index=False)
    files = ["--scenarios", tmp_path / "scenarios.csv", "--likelihoods", tmp_path / "likelihoods.csv"]
    arguments = ["optimize", tmp_path / "book.csv", *files, "--resamples", 0, "--json"]
    monkeypatch.setattr(block_store, "_JOINED_BYTES", 0)
    in_memory, widths, add = cli(*arguments).json, [], disk.ScratchFile.add
    monkeypatch.setattr(block_store, "memory_budget", lambda: 0)
    monkeypatch.setattr(disk.ScratchFile, "add", lambda file, block: widths.append(block.shape[1]) or add(file, block))
    monkeypatch.setattr(block_store.StoredMatrix, "whole", None)
    assert cli(*arguments).json == in_memory
    assert len(book) in widths


@on_linux
def test_a_set_larger_than_the_limit_stays_within_it(scratch):
    co.ScenarioSet(np.frombuffer(bytes(8)).reshape(1, 1)).matrix.times(np.ones(1))  # Loads the kernel.
    with use_memory(limit := psutil.Process().memory_info().rss + 60e6):
        scenarios = co.ScenarioSet(BlockStore(np.full((1000, 500), float(number)) for number in range(40)).matrix())
        assert np.array_equal(scenarios.matrix.times(np.ones(500)), np.repeat(np.arange(40) * 500, 1000))
        assert psutil.Process().memory_info().rss < limit
        assert 0 < scenarios.matrix.store.disk_bytes < 160e6
        with pytest.raises(co.LimitError, match="needs about 160 MB"):
            _ = scenarios.losses


@on_linux
def test_blocks_on_disk_are_replaced_and_never_edited(scratch, monkeypatch):
    monkeypatch.setattr(block_store, "_JOINED_BYTES", 0)
    store = BlockStore([np.ones((2, 3)), np.asfortranarray(np.arange(6.0).reshape(2, 3))], budget=0)
    with pytest.raises(ValueError, match="read-only"):
        store[0][0, 0] = 5
    for place in range(2):
        store[place] = 2 * store[place]
    assert store.matrix().whole().tolist() == [[2, 2, 2], [2, 2, 2], [0, 2, 4], [6, 8, 10]]
    assert len(open_files(scratch)) == 2


@on_linux
@pytest.mark.parametrize("ending", [KeyboardInterrupt, MemoryError, None])
def test_files_never_have_a_name_and_go_however_the_job_ends(model, no_room, scratch, ending):
    seen = []

    @contextmanager
    def listener(label, total):
        def advance(steps):
            seen.append((len(open_files(scratch)), list(scratch.iterdir())))
            if ending:
                raise ending

        yield advance

    no_room()
    with listening(listener), suppress(KeyboardInterrupt, MemoryError):
        co.simulate(model, 12_000, sampler="crude")
    gc.collect()
    assert seen[0] == (1, [])
    assert open_files(scratch) == []


def test_too_small_a_disk_is_refused_after_one_block(model, no_room, scratch, monkeypatch):
    no_room()
    drawn, chunks = [], generate.Recipe.chunks
    monkeypatch.setattr(generate.Recipe, "chunks", lambda recipe, block: drawn.append(block) or chunks(recipe, block))
    monkeypatch.setattr(disk.shutil, "disk_usage", lambda folder: SimpleNamespace(free=201e6))
    with pytest.raises(co.LimitError, match=r"needs about \d.* MB of disk .* 1 MB to spare.*TMPDIR"):
        co.simulate(model, 1_000_000, sampler="crude")
    assert drawn == [0]


def test_a_failed_write_is_a_limit_error(scratch):
    def write(content):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    file = disk.ScratchFile()
    file.file = SimpleNamespace(seek=file.file.seek, write=write)
    with pytest.raises(co.LimitError, match=r"quota exceeded.*TMPDIR"):
        file.add(np.ones((2, 2)))


def test_a_temporary_folder_in_memory_is_passed_over(tmp_path, monkeypatch):
    in_memory, on_disk = tmp_path / "memory", tmp_path / "disk"
    in_memory.mkdir()
    mounts = [SimpleNamespace(mountpoint="/", fstype="ext4"), SimpleNamespace(mountpoint=in_memory, fstype="tmpfs")]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setattr(tempfile, "tempdir", str(in_memory))
    monkeypatch.setattr(disk, "_FALLBACK_FOLDER", on_disk)
    with pytest.raises(co.LimitError, match="is no disk"):
        disk.scratch_folder()
    on_disk.mkdir()
    assert disk.scratch_folder() == on_disk


def test_memory_that_others_take_meanwhile_sends_blocks_to_disk(scratch, monkeypatch):
    free = SimpleNamespace(size=1000)
    monkeypatch.setattr(block_store, "room", lambda: free)
    store = BlockStore([np.ones((1, 1))])
    free.size = 499
    store.append(np.ones((1, 2)))
    assert store.disk_bytes == 16
