"""The problem in other hands: MPS files and users' own cvxpy models."""

from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pytest
from lp.cases import cvar, judged, random_problem

from cvar_opt.errors import InputError
from cvar_opt.lp.cvxpy_model import cvar_expression, cvxpy_constraints
from cvar_opt.lp.mps import write_mps
from cvar_opt.lp.problem import MinCVaR, TradeRules
from cvar_opt.lp.solve import solve


@pytest.mark.parametrize("rules", [[], [TradeRules(min_trade=0.2, max_trades=3)]], ids=["LP", "MIP"])
@pytest.mark.parametrize("seed", range(6))
def test_an_mps_file_solves_to_the_same_optimum(seed, rules, tmp_path):
    problem = random_problem(seed, positions=6, count=100)
    ruled = replace(problem, constraints=[*problem.constraints, *rules])
    write_mps(ruled, tmp_path / "model.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    best, values = solve(ruled).objective, dict(zip(highs.allVariableNames(), highs.allVariableValues(), strict=True))
    assert highs.getObjectiveValue() * (1 if isinstance(problem.objective, MinCVaR) else -1) == pytest.approx(best)
    x = np.array([values[f"x{i}"] - values.get(f"sell{i}", 0) for i in range(6)])
    assert judged(problem, x)[0] == pytest.approx(best)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.txt"
    write_mps(random_problem(0), path)
    before = path.read_text()
    assert "ENDATA" in before

    def full_disk(*_):
        yield "NAME\n"
        raise OSError("No space left on device")

    monkeypatch.setattr("cvar_opt.lp.mps._lines", full_disk)
    with pytest.raises(InputError, match="Cannot write"):
        write_mps(random_problem(1), path)
    assert [file.read_text() for file in tmp_path.glob("[!.]*")] == [before]


def test_a_folder_of_any_name(tmp_path, monkeypatch):
    """On Windows HiGHS cannot open such a path, so it must not be asked to."""
    monkeypatch.setattr(highspy.Highs, "writeModel", lambda *_: highspy.HighsStatus.kError)
    paths = [tmp_path / "plain.mps", tmp_path / "Müller 基金" / "größe.mps"]
    for path in paths:
        write_mps(random_problem(0), path)
    assert paths[0].read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("seed", range(4, 10))
def test_a_users_own_model(seed):
    problem = replace(random_problem(seed, count=200), objective=MinCVaR(0.9))
    x = cp.Variable(len(problem.today))
    risk = cvar_expression(problem.scenarios, x, 0.9)
    cp.Problem(cp.Minimize(risk), cvxpy_constraints(problem, x)).solve(solver=cp.CLARABEL)
    assert risk.value == pytest.approx(solve(problem).cvar, rel=1e-6, abs=1e-7)
    assert risk.value == pytest.approx(cvar(problem.scenarios, x.value, 0.9), rel=1e-6, abs=1e-7)


def test_what_cvxpy_cannot_take():
    problem = random_problem(0)
    with pytest.raises(InputError, match="shape"):
        cvar_expression(problem.scenarios, cp.Variable(2), 0.9)
    with pytest.raises(InputError, match="TradeRules"):
        solve(replace(problem, constraints=[TradeRules(lot=1)]), method="cvxpy")
