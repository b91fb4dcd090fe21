"""Real clusters of worker processes, on loopback."""

import os
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import cvar_opt as co
from cvar_opt.compute import cluster as cluster_module
from cvar_opt.compute.cluster import Cluster, current_cluster, use_cluster
from cvar_opt.scenarios.cluster_matrix import ClusterMatrix

ROOT = Path(__file__).parents[2]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@contextmanager
def local_cluster(workers):
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


def without_times(study):
    return {name: figures | {"seconds": None} for name, figures in study["samplers"].items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model", "market_model"])
def test_the_scenarios_stay_on_the_workers_and_outlast_them(client, name, request, small_parts):
    model = request.getfixturevalue(name)
    local, holdings = co.simulate(model, 20_000, sampler="crude"), np.arange(12.0)
    with use_cluster(client):
        remote = co.simulate(model, 20_000, sampler="crude")
        assert np.array_equal(remote.matrix.times(holdings), local.matrix.times(holdings))
        held = [places for key, places in client.who_has().items() if key.startswith("draw_part") and places]
        assert len(held) == len(local.matrix.inner.store) > 1
        assert "store" not in vars(remote.matrix.inner)
    assert current_cluster() is None
    assert client.status == "running"
    assert np.array_equal(remote.losses.toarray(), local.losses.toarray())


@pytest.mark.slow
def test_a_worker_killed_while_the_solver_runs_changes_no_bit(client, model, small_parts, monkeypatch):
    options = {"samples": 10_000, "resamples": 0, "sampler": "glasserman-li"}
    local, passes, killed = co.optimize(model, **options), count(), []
    on_parts = ClusterMatrix._on_parts

    def killing(matrix, *arguments):
        if next(passes) == 3:
            holder = next(iter(client.who_has(matrix._futures[:1]).values()))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            psutil.Process(killed[0]).kill()
        return on_parts(matrix, *arguments)

    monkeypatch.setattr(ClusterMatrix, "_on_parts", killing)
    with use_cluster(client):
        remote = co.optimize(model, **options)
    assert killed[0] not in client.run(os.getpid).values()
    assert remote.to_dict() == local.to_dict()


@pytest.mark.slow
def test_a_worker_killed_in_a_task_changes_nothing(client, tmp_path):
    def square(number):
        if number == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            psutil.Process().kill()
        return number**2

    assert list(Cluster(client).map(square, range(8))) == [number**2 for number in range(8)]
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_an_error_on_a_worker_arrives_as_itself(client):
    def fail(number):
        raise cluster_module.InputError("as raised")

    with pytest.raises(co.InputError, match="as raised"):
        list(Cluster(client).map(fail, range(2)))


@pytest.mark.slow
def test_a_part_that_is_redrawn_differently_is_an_error(client):
    with use_cluster(client):
        matrix = ClusterMatrix(
            current_cluster(), lambda part: (np.full((2, 2), float(os.getpid())), np.zeros(2)), 2, lambda steps: None
        )
    with pytest.raises(co.SolverError, match="came out differently"):
        matrix.times(np.ones(2))


@pytest.mark.slow
def test_a_worker_with_another_version_is_named(client, monkeypatch):
    monkeypatch.setattr(client, "run", lambda *_, **__: {"tcp://127.0.0.1:1": "0.0"})
    with pytest.raises(co.InputError, match=r"worker tcp://127\.0\.0\.1:1 has cvar-opt 0\.0"), use_cluster(client):
        pass


@pytest.mark.slow
def test_a_cluster_without_workers_or_scheduler_does_not_hang(model, monkeypatch):
    monkeypatch.setattr(cluster_module, "NO_WORKER_SECONDS", 0.1)
    monkeypatch.setattr(cluster_module, "REACTION_SECONDS", 0.05)
    with local_cluster(0) as client, use_cluster(client):
        with pytest.raises(co.LimitError, match="no worker"):
            co.simulate(model, 1000, sampler="crude")
        results = current_cluster().map(abs, [1])
        client.shutdown()
        with pytest.raises(co.LimitError, match="is lost"):
            next(results)
    with pytest.raises(co.InputError, match="closed"), use_cluster(client):
        pass


@pytest.mark.slow
def test_the_commands_of_the_manual_start_a_cluster_that_gives_the_local_answer(cli, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    lines = (ROOT / "docs" / "scale.md").read_text().replace("8786", port).splitlines()
    first = next(number for number, line in enumerate(lines) if line.startswith("dask scheduler"))
    scheduler, worker, (_, *job) = map(shlex.split, lines[first : first + 3])
    monkeypatch.chdir(ROOT)
    local = cli(*job[: job.index("--cluster")], "--threads", 1, "--json").json
    with ExitStack() as running:
        for command in (scheduler, worker):
            process = running.enter_context(subprocess.Popen([sys.executable, "-m", *command]))
            running.callback(process.terminate)
        client = running.enter_context(Client(f"tcp://127.0.0.1:{port}", timeout=120, set_as_default=False))
        client.wait_for_workers(1, timeout=120)
        family = psutil.Process().children(recursive=True)
        ports = [found for child in family for found in child.net_connections() if found.status == psutil.CONN_LISTEN]
        assert {found.laddr.ip for found in ports} == {"127.0.0.1"}
        remote = cli(*job, "--json").json
        tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert without_times(remote) == without_times(local)
    assert remote["settings"] == local["settings"]
    assert tasks >= 3 * local["repetitions"]


def test_an_unreachable_address_is_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = cli("optimize", "never read.csv", "--cluster", address)
    assert done.code == 2
    assert f"Cannot reach a dask scheduler at {address}" in done.err


@pytest.mark.parametrize("address", ["", 8786, "tcp://127.0.0.1:port", "nonsense://127.0.0.1"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(co.InputError, match="tcp://HOST:8786"), use_cluster(address):
        pass


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "pip install '.[cluster]'"),
        (["--scenarios", "file.csv"], "go unused"),
        (["--method", "vasicek"], "go unused"),
    ],
)
def test_a_cluster_that_cannot_be_used_says_why(cli, monkeypatch, flags, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = cli("risk", "never read.csv", *flags, "--cluster", "tcp://127.0.0.1:0")
    assert done.code == 2
    assert message in done.err
