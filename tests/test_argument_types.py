"""A wrong type of argument, to any public name, is answered with the library's own error."""

import inspect
import pickle
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.models.flags import MODEL_FLAGS

TABLE = pd.DataFrame({"id": ["A", "B"], "exposure": [5.0, 3.0], "pd": [0.02, 0.05], "lgd": 0.6, "correlation": 0.2})
BOOK = co.Portfolio(TABLE)
MODEL = co.TCopula(BOOK, dof=8)
SCENARIOS = co.ScenarioSet(np.random.default_rng(0).random((200, 2)), ids=BOOK.ids)
PROBLEM = co.Problem(SCENARIOS, co.MinCVaR(0.9), [co.Bounds(0, 1)])
NAMES = [name for name in co.__all__ if not name.endswith("Error")]


class Stranger:
    """Nothing takes one of these."""


WRONG = {"alone": Stranger(), "listed": [Stranger()], "by key": {"A": Stranger()}}
# Labels are taken as text, whatever they are, and `extra` is any JSON.
TAKE_ANY_ITEM = {("ScenarioSet", "ids"), ("ScenarioSet", "omitted"), ("write_result", "extra")}


@cache
def a_result():
    return co.risk(SCENARIOS, alpha=0.9)


def required(name):
    """Right arguments for the parameters that have no default."""
    by_parameter = {
        **dict.fromkeys(("source", "model"), MODEL),
        **dict.fromkeys(("level", "beta", "max", "threshold"), 1.0),
        **dict.fromkeys(("holdings", "returns", "matrix", "probabilities"), np.full(2, 0.5)),
        "portfolio": BOOK,
        "table": TABLE,
        "deals": TABLE,
        "scenarios": SCENARIOS,
        "problem": PROBLEM,
        "objective": PROBLEM.objective,
        "terms": [PROBLEM.objective],
        "losses": np.ones((2, 2) if name == "ScenarioSet" else 2),
        "alpha": 0.9,
        "hurdle": 0.1,
        "dof": 8,
        "count": 1,
        "of": "pd",
        "name": "tilke",
        "x": cp.Variable(2),
        "sector_variances": {"all": 1.0},
        "stresses": [{"name": "worse", "pd_multiple": 2}],
        "directory": "out",
        "path": "out.mps",
        "result": a_result(),
    }
    if name.startswith("read_"):
        by_parameter["source"] = {"read_mandate": {}, "read_portfolio": TABLE}.get(name, pd.DataFrame(SCENARIOS.losses))
    parameters = inspect.signature(getattr(co, name)).parameters.values()
    needed = [each.name for each in parameters if each.default is each.empty and each.kind is not each.VAR_KEYWORD]
    return {key: by_parameter.get(key) for key in needed}


@cache
def cases(name):
    """Each parameter, with right arguments for the others."""
    keys = [key for key in inspect.signature(getattr(co, name)).parameters if key != "flags"]
    made = None
    if name.endswith("Result") or name in ("Figures", "Solution", "TermFigures", "Reproduction", "Assumptions"):
        made = {}  # Users do not make these. A wrong type is found before a missing argument is.
    return [(key, required(name) if made is None else made) for key in [*keys, *MODEL_FLAGS * (name == "build_model")]]


@pytest.mark.parametrize("wrong", WRONG.values(), ids=WRONG)
@pytest.mark.parametrize("name", NAMES)
def test_a_wrong_type_is_our_own_error(name, wrong, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key, others in cases(name):
        if not isinstance(wrong, Stranger) and (name, key) in TAKE_ANY_ITEM:
            continue
        # The error must be about this argument: it names it, or the key that the dictionary should not have.
        with pytest.raises(co.InputError, match=f"{key.rstrip('_s').replace('_', '.')}|'A' is not a"):
            getattr(co, name)(**others | {key: wrong})
            pytest.fail(f"{name} took {wrong!r} as its {key}.")


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: co.optimize(MODEL, alpha="0.99"), "optimize: alpha is the string '0.99'. Give a number."),
        (lambda: co.optimize(MODEL, samples=1e4), "optimize: samples is 10000.0. Give a whole number."),
        (lambda: co.optimize(MODEL, mandate=3), "optimize: mandate is 3. Give a Mandate, a path or a dictionary."),
        (lambda: co.risk(BOOK), "risk: source is a Portfolio. Give a model such as GaussianCopula(portfolio) or a S"),
        (lambda: co.frontier(MODEL, constraints=[co.Bounds(0)]), "constraints[0] is a Bounds. Give a Linear."),
        (lambda: co.GaussianCopula(TABLE), "portfolio is a DataFrame. Give a Portfolio from read_portfolio."),
        (lambda: co.GaussianCopula(BOOK, downturn_lgd="no"), "downturn_lgd is the string 'no'. Give True or False."),
        (lambda: replace(PROBLEM.objective, alpha=None), "MinCVaR: alpha is None. Give a number."),
        (lambda: co.TradeRules(max_trades=1.5), "max_trades is 1.5. Give a whole number."),
        (lambda: co.Bounds("low"), "lower is the string 'low'. Give an array of numbers."),
        (lambda: co.MinCVaR(0.5, scenarios=np.eye(3)), "scenarios is an array. Give a ScenarioSet."),
        (lambda: replace(PROBLEM, constraints=co.Bounds(0)), "constraints is a Bounds. Give a list."),
        (lambda: a_result().plot("tails"), "kind is the string 'tails'. Give 'contributions' or 'tail'."),
        (lambda: a_result().plot(ax=1), "plot: ax is 1. Give an Axes."),
    ],
)
def test_the_error_names_the_argument_and_what_to_give(call, said):
    with pytest.raises(co.InputError) as caught:
        call()
    assert said in str(caught.value)


@pytest.mark.parametrize("key", ["min_multiple", "max_multiple", "max_weight", "max_cover"])
def test_a_series_in_a_mandate_is_our_own_error(key):
    with pytest.raises(co.InputError, match=key):
        co.read_mandate({"positions": {key: pd.Series({"A": 0.5, "B": 0.5})}})


def test_numpys_numbers_and_arrays_are_taken():
    plain = co.risk(MODEL, alpha=0.5, samples=1000, seed=1, by=["id"], holdings=[1, 2])
    typed = {"alpha": np.float32(0.5), "samples": np.int64(1000), "seed": np.uint8(1)}
    other = co.risk(MODEL, **typed, by=pd.Index(["id"]), holdings=np.array([1, 2]))
    assert other.cvar == plain.cvar
    pd.testing.assert_frame_equal(other.groups, plain.groups)


def test_a_public_name_is_one_object_that_can_go_to_another_process():
    assert pickle.loads(pickle.dumps(co.optimize)) is co.optimize
    assert type(pickle.loads(pickle.dumps(MODEL))) is co.TCopula
