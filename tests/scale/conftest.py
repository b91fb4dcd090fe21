import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.compute import control_groups, threads
from cvar_opt.sampling import generate


@pytest.fixture(scope="session")
def book():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.002, 0.05, 12)
    columns = {"exposure": rng.uniform(50, 150, 12), "pd": chances, "lgd": 0.6, "spread": 0.005 + chances}
    return pd.DataFrame({"id": [f"B{number}" for number in range(12)], **columns})


@pytest.fixture(scope="session")
def model(book):
    return co.GaussianCopula(co.read_portfolio(book), correlation=0.2)


@pytest.fixture(scope="session")
def market_model(book):
    bonds = book.drop(columns="pd").assign(rating="BBB", duration=np.arange(1.0, 13))
    return co.MarkToMarket(co.read_portfolio(bonds, assume="corporate-bonds"))


@pytest.fixture
def small_parts(monkeypatch):
    """Sets of more than about 5,000 scenarios of the book come in several parts, as large ones do."""
    monkeypatch.setattr(generate, "_PART_CELLS", 60_000)


@pytest.fixture
def no_room(monkeypatch, small_parts):
    """Call it to send every part to disk."""
    return lambda: monkeypatch.setattr(generate, "memory_budget", lambda reserved: 0)


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Call it to stand in for the system's control groups, with this membership and these files."""

    def enter(membership, files):
        for name, text in {"cgroup": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        monkeypatch.setattr(control_groups, "_OWN_GROUPS", tmp_path / "cgroup")
        monkeypatch.setattr(control_groups, "_GROUPS", tmp_path)
        monkeypatch.setattr(threads, "core_quotas", control_groups.core_quotas.__wrapped__)

    return enter
