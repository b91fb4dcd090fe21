"""Remedies name flags on the command line, and keyword arguments in Python."""

import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.spelling import for_caller, speaking

LOANS = pd.DataFrame({"id": ["a", "b"], "exposure": [1.0, 2.0], "pd": [0.01, 0.02]})


@pytest.fixture(autouse=True)
def from_python():
    with speaking(flags=False):
        yield


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("Raise --samples.", "Raise samples=."),
        ("use --lgd 0.6, say.", "use lgd=0.6, say."),
        ("Give --pd-floor 0.0003.", "Give pd_floor=0.0003."),
        ("Use --sampler adaptive, or", 'Use sampler="adaptive", or'),
        ("(--column yield=@none).", '(columns={"yield": "@none"}).'),
        ("Give --unit pd=percent.", 'Give units={"pd": "percent"}.'),
        ('Add --exclude "Asset Class=Total".', 'Add exclude={"Asset Class": "Total"}.'),
        ('--join "r.csv:A=B".', 'join="r.csv:A=B".'),
        ("--sector-correlation 0.3,0.1 does", "sector_correlation=(0.3, 0.1) does"),
        ("Give --as-of 2025-06-30.", 'Give as_of="2025-06-30".'),
        ("--average-rating A-, say", 'average_rating="A-", say'),
        ("--curves would go unused. Add --migration.", "curves= would go unused. Add Migration."),
        ("--time-limit to get closer", "time_limit= to get closer"),
        ("the cell '--none' and ACME--senior", "the cell '--none' and ACME--senior"),
    ],
)
def test_flags_become_keywords(written, read):
    assert for_caller(written) == read


def test_one_error_speaks_each_callers_language(cli, tmp_path):
    LOANS.to_csv(tmp_path / "loans.csv", index=False)
    with pytest.raises(co.InputError, match=r"lgd=0\.6") as raised:
        co.GaussianCopula(co.read_portfolio(tmp_path / "loans.csv"))
    assert "--" not in str(raised.value).replace(str(tmp_path), "")
    assert "--lgd 0.6" in cli("risk", tmp_path / "loans.csv").err


def test_warnings_speak_python_too():
    model = co.GaussianCopula(co.read_portfolio(LOANS, lgd=0.6), correlation=0.2)
    (thin,) = [words for words in co.risk(model, sampler="crude", samples=2000).warnings if "effective" in words]
    assert thin.endswith('Use sampler="adaptive", or raise samples=.')
