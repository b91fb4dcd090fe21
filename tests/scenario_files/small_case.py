"""One small table of losses, and ways to write it."""

import numpy as np
import pandas as pd
import pytest

from cvar_opt import read_scenarios
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.read import read_portfolio

IDS = ["007", "NA", "B 3", "Total SA"]
EXPOSURES = np.array([1000.0, 2000.0, 4000.0, 5000.0])
LOSSES = np.array(
    [
        [0, 0, 0, 0],
        [600, 0, 0, -12.5],
        [0, 1200.25, 0, 0],
        [0, 0, 0, 0],
        [600, 1200.25, 2400, 0],
        [0, 0, -8.75, 3000],
        [0, 0, 2400, 0],
        [600, 0, 0, 3000],
    ]
)
RATIOS = np.array([3.5, 0.25, 0.5, 2.75, 0.0625, 0.125, 0.75, 0.03125])


def book(**columns):
    return read_portfolio(pd.DataFrame({"id": IDS, "exposure": EXPOSURES} | columns))


def wide(cells=LOSSES, ids=IDS):
    return pd.DataFrame(cells, columns=ids, index=pd.Index(range(1, len(cells) + 1), name="scenario"))


def long(cells=LOSSES, ids=IDS):
    rows, columns = np.nonzero(cells)
    return pd.DataFrame({"scenario": rows + 1, "position": np.array(ids)[columns], "amount": cells[rows, columns]})


def likelihoods(figures=RATIOS, header="likelihood_ratio"):
    return pd.DataFrame({"scenario": range(1, len(figures) + 1), header: figures})


def losses_of(scenarios):
    return scenarios.losses if isinstance(scenarios.losses, np.ndarray) else scenarios.losses.toarray()


def read(source, **options):
    """As losses against the small book, unless the options say otherwise."""
    return read_scenarios(source, **{"values": "loss", "portfolio": BOOK} | options)


def doubted(word, cause, source, **options):
    """The scenarios once `word` is confirmed. Until then they are refused for `cause`."""
    with pytest.raises(InputError, match=f'{cause}.*confirm="{word}"'):
        read(source, **options)
    return read(source, **options, confirm=word)


def said(scenarios):
    notes = scenarios.notes
    return " ".join(notes.reconciliation + notes.assumptions + notes.warnings)


BOOK = book()
