"""Ratings that are other than they seem, and what the checks of issuers and yields share."""

import re
from collections.abc import Callable

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.confirm import is_confirmed, require_confirmation
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Kind, Note, Notes, listing
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.ratings import AMBIGUOUS_PAIRS, has_short_term, is_national, is_split, rating_key
from cvar_opt.readers.portfolio.field_values import Fields
from cvar_opt.spelling import flag

_LENDING = re.compile(r"loan|facilit|revolv|overdraft|borrower|\bead\b|exposure at default", re.IGNORECASE)


def bar(fields: Fields, rows: Flags, reason: Callable[[int], str]) -> None:
    """Keep the optimizer from buying these rows. `reason` gives a row's clause, and the first one given stands."""
    for row in np.flatnonzero(rows).tolist():
        fields.outliers.setdefault(fields.values["id"][row], reason(row))


def rows_where(labels: np.ndarray, test: Callable[[str], object]) -> Flags:
    """The rows whose label passes `test`, which sees each label once."""
    passed = {label for label in set(labels) if test(label)}
    return np.array([label in passed for label in labels])


def is_loan(fields: Fields) -> Flags:
    """The rows that the file calls loans, or all of them if its headers are those of a loan tape."""
    headers = [column.header for field in ("id", "obligor", "exposure") for column in fields.sources.get(field, ())]
    loans = np.full(len(fields.values["id"]), any(map(_LENDING.search, headers)))
    for column in fields.sources.get("kind", ()):
        # A benchmark's candidates follow the file's own rows.
        loans[: len(column.rows)] |= rows_where(column.cells, _LENDING.search)
    return loans


def settle_paired_ratings(fields: Fields) -> None:
    """Read BB/B as the column's other pairs are read: as a long-term and a short-term rating, or as a split one."""
    written = fields.labels("rating")
    splits = [text for text in dict.fromkeys(written) if is_split(text)]
    if splits:
        fields.assume(Note("A split rating counts as its lowest", items=splits))
    rows = rows_where(written, lambda text: rating_key(text) in AMBIGUOUS_PAIRS)
    if not rows.any():
        return
    pairs = listing(map(quoted, dict.fromkeys(written[rows])))
    has_short_terms = any(map(has_short_term, set(written)))
    if is_confirmed("split-ratings"):
        are_split = True
    elif is_confirmed("short-term-ratings") or (has_short_terms == bool(splits) and _matter(fields, rows)):
        fields.notes += require_confirmation(
            "short-term-ratings",
            f"{fields.locate(int(rows.argmax()), 'rating')}: {pairs} has two readings. If these are the ratings of "
            f"two agencies, of which the lower counts, give {flag('confirm', 'split-ratings')}.",
            meaning=f"the B of {pairs} is a short-term rating",
        )
        are_split = False
    else:
        are_split = bool(splits) or not has_short_terms
    halves = [rating_key(text).partition("/") for text in written]
    chosen = np.array([second if are_split else first for first, _, second in halves], dtype=object)
    reading = "a split rating, whose lower counts" if are_split else "a long-term rating and then a short-term one"
    fields.values["rating"] = fields.values["rating"].mask(rows, chosen)
    fields.assume(f"{pairs} is taken as {reading}.")


def _matter(fields: Fields, rows: Flags) -> bool:
    return not is_negligible(rows, fields.sizes)


def check_national_ratings(fields: Fields, rows: Flags) -> None:
    """Refuse to give any of `rows` the global scale's PD for a rating that ranks issuers within one country."""
    written = fields.labels("rating")
    national = rows & rows_where(written, is_national)
    if not national.any():
        return
    if not _matter(fields, national) and not is_confirmed("global-scale"):
        bar(fields, national, lambda row: f"its rating, {written[row]}, is on a national scale")
        return
    fields.notes += require_confirmation(
        "global-scale",
        f"{fields.locate(int(national.argmax()), 'rating')}: {listing(dict.fromkeys(written[national]), 3)} is on a "
        f"national scale, which ranks issuers within one country ({fields.extent(national)}). The same letters on the "
        f"global scale may have a far lower PD. Give {flag('join')} a table of PDs made for that scale.",
        meaning="national ratings are to count as the same letters on the global scale",
    )


def national_scale_notes(fields: Fields) -> Notes:
    """National ratings whose PDs are not assumed, so that the user's own figures or tables give them."""
    written = fields.labels("rating")
    national = rows_where(written, is_national) & ~np.asarray(fields.assumed.get("pd", False))
    if not national.any():
        return Notes()
    point = "These ratings are on a national scale, which ranks issuers within one country only"
    detail = "Your PDs and transition rates must be made for that scale, and so is the average rating."
    return Notes(warnings=(Note(point, Kind.INPUT, items=dict.fromkeys(written[national]), detail=detail),))
