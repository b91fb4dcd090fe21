"""Limits on memory, and the refusal of what cannot fit."""

import psutil
import pytest

import cvar_opt as co
from cvar_opt.compute import memory, processes
from cvar_opt.compute.memory import parse_size, room, size_text, use_memory
from cvar_opt.compute.threads import use_threads


@pytest.mark.parametrize(
    ("size", "count"), [("6GB", 6e9), (" 1.5 gb", 1.5e9), ("800M", 8e8), ("2GiB", 2**31), ("1tb", 1e12), (4e9, 4e9)]
)
def test_sizes_are_read(size, count):
    assert parse_size(size) == count


@pytest.mark.parametrize("size", ["6", "", "lots", "-1GB", "0GB", "1,5GB", 0, float("nan"), float("inf"), True, [1]])
def test_an_unclear_size_is_refused(size):
    with pytest.raises(co.InputError, match="as 6GB"):
        parse_size(size)


def test_sizes_are_written():
    assert [size_text(count) for count in (0, 211.4e6, 999.9e6, 1.6e16)] == ["0 kB", "211 MB", "1 GB", "16,000 TB"]


def test_a_stated_limit_counts_what_is_in_use_and_ends_with_its_block():
    with use_memory(psutil.Process().memory_info().rss + 50e6), use_memory(None):
        assert room().size == pytest.approx(50e6, abs=10e6)
    assert "in use" not in room().where


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/jobs/ours",
            {
                "jobs/ours/memory.max": "max",
                "jobs/memory.max": "9000",
                "jobs/memory.current": "5000",
                "jobs/memory.stat": "anon 4000\nactive_file 300\ninactive_file 700",
            },
        ),
        (
            "5:cpu:/\n4:memory:/seen/from/the/host\n0::/",
            {
                "memory/memory.limit_in_bytes": "9000",
                "memory/memory.usage_in_bytes": "5000",
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 1000",
            },
        ),
        ("0::/", {"memory.max": "9000", "memory.current": "4000"}),
    ],
)
def test_a_container_limit_counts_but_its_file_cache_does_not(container, membership, files):
    container(membership, files)
    assert room() == (5000, "under the container's limit (cgroup)")


@pytest.mark.parametrize("command", ["optimize", "risk", "frontier", "simulate", "study"])
@pytest.mark.parametrize(
    ("flags", "message"), [(["--samples", 10**12], "TB of memory"), (["--memory", "10MB"], "limit of 10 MB")]
)
def test_a_job_that_cannot_fit_is_refused_before_its_pilots(cli, book, tmp_path, monkeypatch, command, flags, message):
    monkeypatch.setattr(co.Adaptive, "aiming", None)
    monkeypatch.setattr(co.Adaptive, "proposal", None)
    book.to_csv(tmp_path / "book.csv", index=False)
    done = cli(command, tmp_path / "book.csv", *flags, "--out", tmp_path / "out")
    assert done.code == 4
    assert "needs about" in done.err
    assert message in done.err
    assert not (tmp_path / "out").exists()
    assert memory.stated_limit() is None


def test_no_more_processes_start_than_fit():
    with use_threads(2), use_memory(psutil.Process().memory_info().rss + 1e9), processes.process_map(10) as spread:
        assert spread is map
