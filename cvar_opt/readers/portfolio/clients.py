"""Whose each new deal is, and what the book knows of that client."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Integers
from cvar_opt.common.labels import LabelIndex, header_key, label_key, quoted, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import DEPENDENCE, LABELS, OF_THE_OBLIGOR, columns_among
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import rating_key
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.readers.portfolio.names import spellings_of_one_name


class ModelNeeds(NamedTuple):
    """Whether the book's model correlates clients `by_sector`, and whether it `knows_ratings`' PDs itself."""

    by_sector: bool
    knows_ratings: bool


def match_clients(fields: Fields, book: Portfolio) -> Integers:
    """Each deal's place among the book's obligors, or −1 for a new client. Its obligor becomes the book's name."""
    names = _client_names(fields, book)
    index = LabelIndex(book.obligors)
    places = {name: index.place(name) for name in dict.fromkeys(names)}
    if unknown := [name for name, place in places.items() if place is None]:
        for group in spellings_of_one_name([*book.obligors, *unknown], may_lack_form=True):
            present = [name for name in group if name not in unknown]
            if len(present) == 1:
                places |= {name: index.place(present[0]) for name in group if name in unknown}
    clients = np.array([-1 if places[name] is None else places[name] for name in names])
    spelled = np.where(clients < 0, names, np.array(book.obligors, object)[clients])
    fields.values["obligor"] = as_text(spelled)
    respelled = (f"{old} ({new})" for old, new in zip(names, spelled, strict=True) if label_key(old) != label_key(new))
    fields.assume("These clients are taken as the book's of nearly the same name", dict.fromkeys(respelled))
    fields.assume("These clients are new, since the book has none of that name", dict.fromkeys(names[clients < 0]))
    return clients


def _client_names(fields: Fields, book: Portfolio) -> np.ndarray:
    if "obligor" not in book.table and "obligor" not in fields.values:
        return fields.labels("id")
    if "obligor" not in fields.values:
        # The book's obligors may have come from a column that is no field, such as Name.
        own = book.labels("obligor")
        naming = {header_key(header) for header in book.table if np.mean(book.labels(header) == own) > 0.5}
        header = next((header for header in fields.values if header != "id" and header_key(header) in naming), None)
        if header is None:
            raise InputError(
                f"{fields.columns[0].table.name}: no column says whose each deal is. Add one headed obligor, with the "
                "name that the book has for a present client."
            )
        fields.values["obligor"] = fields.values[header]
        fields.sources["obligor"] = fields.sources.get(header, [])
    names = fields.labels("obligor")
    fields.refuse((names == "") & fields.has_credit, "obligor", "the deal has no client. Name a present or a new one.")
    return np.where(names == "", fields.labels("id"), names)


def take_from_clients(fields: Fields, book: Portfolio, clients: Integers, pd_floor: float) -> None:
    """Give a present client's deals its PD, rating and dependence in the book, which no deal may change."""
    for name in columns_among(fields.values, DEPENDENCE):
        family = next(field for field in DEPENDENCE if columns_among([name], (field,)))
        if not columns_among(book.table.columns, (family,)):
            problem = f"the book has no {name}, so its model cannot use this one. Clear the column."
            fields.refuse(fields.is_given(name), name, problem)
            del fields.values[name]
    for name in dict.fromkeys(columns_among([*book.table.columns, *fields.values], OF_THE_OBLIGOR)):
        _take(fields, book, clients, name, pd_floor if name == "pd" else -np.inf)
    if "sector" in book.headers:
        header = fields.headers.setdefault("sector", book.headers["sector"])
        own = fields.labels("sector")
        known = _of_clients(book, clients, book.headers["sector"]).fillna("").to_numpy(object)
        differs = (clients >= 0) & (own != "") & (_keys(own) != _keys(known))
        fields.assume("A present client stays in its sector in the book", fields.labels("id")[differs])
        fields.values[header] = as_text(np.where(clients < 0, own, known))


def _of_clients(book: Portfolio, clients: Integers, name: str) -> pd.Series:
    """Each deal's client's first value of a column; blank for a new client."""
    column = book.table.get(name, pd.Series(np.nan, book.table.index))
    return column.where(book.has_credit).groupby(book.obligor_index).first().reindex(clients).reset_index(drop=True)


def _keys(labels: np.ndarray, field: str = "") -> np.ndarray:
    return np.array([(rating_key if field == "rating" else label_key)(str(label)) for label in labels], object)


def _take(fields: Fields, book: Portfolio, clients: Integers, name: str, floor: float) -> None:
    """The book's figures have been raised to the `floor` already."""
    known = _of_clients(book, clients, name)
    if name in LABELS:
        own = as_text(fields.labels(name))
        agree = _keys(own.to_numpy(), name) == _keys(known.to_numpy(), name)
    else:
        own = pd.Series(fields.floats(name))
        agree = np.isclose(np.maximum(own, floor), known, rtol=1e-9, atol=0)
    is_stated = (clients >= 0) & own.notna().to_numpy()
    clashes = is_stated & known.notna().to_numpy() & ~agree
    row = int(clashes.argmax())
    problem = (
        f"the client {quoted(fields.labels('obligor')[row])} has the {name} {known[row]} in the book, and a client has "
        "only one. Leave this cell blank, or correct the book."
    )
    fields.refuse(clashes, name, problem)
    unused = fields.labels("id")[is_stated & known.isna().to_numpy()]
    fields.assume(f"The {name} of these deals is not used, since their client has none in the book", unused)
    fields.values[name] = own.where(clients < 0, known)
    is_assumed = (clients >= 0) & book.obligors_of(book.is_assumed(name))[clients]
    fields.assumed[name] = np.where(clients < 0, fields.assumed.get(name, False), is_assumed)


def fill_from_book(fields: Fields, book: Portfolio, clients: Integers) -> None:
    """Fill the blanks for which the book has just one answer: a client's LGD, and the PD of a rating."""
    is_open = fields.is_debt & ~fields.is_given("lgd")
    loans = book.is_debt & ~book.is_assumed("lgd")
    lgds = _only_value(book.numbers("lgd"), book.obligor_index, loans).reindex(clients).to_numpy()
    taken = is_open & ~np.isnan(lgds)
    _settle(fields, "lgd", taken, lgds, "Deals with no LGD take the one that all their client's loans have")
    if book.has("lgd_sd"):
        deviations = _only_value(book.numbers("lgd_sd"), book.obligor_index, loans).reindex(clients).to_numpy()
        _settle(fields, "lgd_sd", taken & ~fields.is_given("lgd_sd"), deviations, "They take its lgd_sd too")

    is_open = (clients < 0) & fields.has_credit & ~fields.is_given("pd") & fields.is_given("rating")
    if is_open.any():
        rated = book.has_credit & ~book.is_assumed("pd")
        scale = _only_value(book.numbers("pd"), _keys(book.labels("rating"), "rating"), rated)
        pds = scale.reindex(_keys(fields.labels("rating"), "rating")).to_numpy()
        _settle(fields, "pd", is_open & ~np.isnan(pds), pds, "New clients take the PD of their rating in the book")


def _only_value(values: np.ndarray, groups: np.ndarray, rows: Flags) -> pd.Series:
    """By group, the value that all its `rows` have; NaN where they differ."""
    grouped = pd.Series(values[rows]).groupby(groups[rows])
    return grouped.first().where(grouped.nunique() == 1)


def _settle(fields: Fields, name: str, rows: Flags, values: np.ndarray, point: str) -> None:
    """These values are the user's own, so they are not marked as assumed."""
    if rows.any():
        fields.values[name] = pd.Series(np.where(rows, values, fields.floats(name)))
        fields.assume(point, fields.labels("id")[rows])


def check_new_clients(fields: Fields, book: Portfolio, is_new: Flags, needs: ModelNeeds) -> None:
    """Refuse a new client of whom a model knows too little."""
    is_new = is_new & fields.has_credit
    has_pd = np.any([fields.is_given(name) for name in ("pd", "rating", "probability_D")], axis=0)
    if (unrated := is_new & ~has_pd).any():
        name = fields.labels("obligor")[unrated.argmax()]
        problem = f"the book has no client {quoted(name)}.{suggestion(name, book.obligors)}"
        fields.refuse(unrated, "obligor", f"{problem} A new one needs a PD or a rating.")
    is_off_scale = is_new & ~fields.is_given("pd") & ~fields.is_given("probability_D")
    if is_off_scale.any() and not needs.knows_ratings:
        rating = quoted(fields.labels("rating")[is_off_scale.argmax()])
        scale = listing(sorted(set(book.labels("rating")) - {""}), 20) or "none"
        problem = f"the book has no single PD for the rating {rating}; its ratings are {scale}. Give this client's PD."
        fields.refuse(is_off_scale, "rating", problem)
    if needs.by_sector:
        problem = "the book's correlations go by sector, and this new client has none. Give its sector."
        fields.refuse(is_new & (fields.labels("sector") == ""), fields.headers.get("sector", "sector"), problem)
    field = "sector" if needs.by_sector else "factor"
    present = set(book.labels(field)) - {""}
    labels = fields.labels(field)
    is_apart = is_new & (labels != "") & ~np.isin(_keys(labels), [label_key(label) for label in present])
    for row in np.flatnonzero(is_apart).tolist():
        if near := suggestion(labels[row], present):
            place = fields.locate(row, fields.headers.get(field, field))
            problem = f"{place}: no client of the book has the {field} {quoted(labels[row])}.{near}"
            fields.confirm("new-sector", problem, meaning=f"the deals bring a new {field}")
    fields.assume(f"The deals bring a {field} that the book does not have", dict.fromkeys(labels[is_apart]))
