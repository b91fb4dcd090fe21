"""Portfolio columns that describe an obligor rather than a position, read with a check that its positions agree."""

from collections.abc import Callable, Sequence

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import is_missing, label_key, quoted
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


def share_of_book(portfolio: Portfolio, rows: Flags) -> str:
    """How much of the book `rows` (positions,) are, in words: "12 positions, 3.4% of the exposure"."""
    sizes = np.where(portfolio.in_budget, np.abs(portfolio.exposure), 0.0)
    share = sizes[rows].sum() / sizes.sum() if sizes.any() else 0.0
    return f"{rows.sum():,} {'position' if rows.sum() == 1 else 'positions'}, {share:.1%} of the exposure"


def assumed_for(portfolio: Portfolio, rows: Flags, point: str) -> Notes:
    """The assumption `point` with the share of the book that `rows` (positions,) are, or nothing if there are none."""
    return assumption(f"{point}: {share_of_book(portfolio, rows)}.") if rows.any() else Notes()


def can_default(portfolio: Portfolio) -> Flags:
    """The obligors with a position that depends on them, shape (obligors,)."""
    return portfolio.obligors_of(portfolio.has_credit)


def is_government(portfolio: Portfolio) -> Flags:
    """The obligors whose bonds are all free of credit risk, shape (obligors,)."""
    others = portfolio.is_debt & ~portfolio.is_government
    return portfolio.obligors_of(portfolio.is_government) & ~portfolio.obligors_of(others)


def obligor_rows(portfolio: Portfolio, fields: Sequence[str]) -> Floats:
    """Several fields by obligor, (obligors, fields). A blank is 0 beside a number, and a wholly blank row is NaN."""
    cells = np.column_stack([portfolio.numbers(field) for field in fields])
    given = ~np.isnan(cells).all(axis=1) & portfolio.has_credit
    cells = np.where(given[:, None], np.where(np.isnan(cells), 0.0, cells), np.nan)
    return np.column_stack([portfolio.per_obligor(cells[:, place], field) for place, field in enumerate(fields)])


def spelled_alike(portfolio: Portfolio, field: str, key: Callable[[str], str] = label_key) -> np.ndarray:
    """A text field (positions,), "" where blank. Labels with the same `key` are one, in its first spelling."""
    spellings: dict[str, str] = {}
    texts = map(str.strip, portfolio.labels(field))
    return of_cells(lambda text: "" if is_missing(text) else spellings.setdefault(key(text), text), texts)


def obligor_labels(portfolio: Portfolio, field: str, key: Callable[[str], str] = label_key) -> np.ndarray:
    """`spelled_alike` by obligor, shape (obligors,)."""
    texts = spelled_alike(portfolio, field, key)
    known = (texts != "") & portfolio.has_credit
    labels = portfolio.first_of_obligors(texts, known, "")
    earlier = labels[portfolio.obligor_index]

    def problem(row: int) -> str:
        return portfolio.disagreement(row, field, quoted(texts[row]), quoted(earlier[row]), "move")

    portfolio.refuse(known & (texts != earlier), field, problem)
    return labels


def obligor_loadings(portfolio: Portfolio) -> tuple[tuple[str, ...], Floats] | None:
    """The factors' names and the loadings (obligors, factors), from `loading_<factor>` or `factor` with `loading`."""
    names = portfolio.suffixes("loading_")
    has_one = portfolio.has("loading")
    if names and has_one:
        raise InputError(
            f"The portfolio has both a loading column and loading_{names[0]}. Keep factor with loading, "
            "or a loading_<factor> column for each factor."
        )
    if names:
        loadings = obligor_rows(portfolio, [f"loading_{name}" for name in names])
    elif has_one:
        names, loadings = _one_factor_each(portfolio)
    else:
        problem = (
            "a factor is named, but there is no loading column. Add one, or if this column means something "
            f"else, leave it unread with {flag('column', {'factor': '@none'})}."
        )
        portfolio.refuse(portfolio.labels("factor") != "", "factor", problem)
        return None
    blank = np.isnan(loadings.sum(axis=1))[portfolio.obligor_index] & portfolio.has_credit
    portfolio.refuse(blank, loading_field(portfolio), "no loading is given. Write 0 if the obligor is independent.")
    return names, np.nan_to_num(loadings)


def loading_field(portfolio: Portfolio, loadings: Floats | None = None) -> str:
    """The column to name in a message about one obligor's `loadings`: that of the largest."""
    names = portfolio.suffixes("loading_")
    return f"loading_{names[0 if loadings is None else int(np.argmax(np.abs(loadings)))]}" if names else "loading"


def _one_factor_each(portfolio: Portfolio) -> tuple[tuple[str, ...], Floats]:
    sizes = portfolio.obligor_numbers("loading")
    if not portfolio.has("factor"):
        return ("market",), sizes[:, None]
    labels = obligor_labels(portfolio, "factor")
    unnamed = (labels == "") & (np.nan_to_num(sizes) != 0)
    portfolio.refuse(unnamed[portfolio.obligor_index], "factor", "there is a loading but no factor. Name its factor.")
    names = [name for name in dict.fromkeys(labels) if name] or ["market"]
    return tuple(names), sizes[:, None] * (labels[:, None] == np.array(names, dtype=object))
