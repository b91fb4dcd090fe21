"""Which column holds which field, from the usual spellings of headers and the user's own choices."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from cvar_opt.common.arrays import Flags
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import UNIT_WORDS, header_key, header_words, quoted, stated_unit, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import DESCRIPTIONS, FIELDS, LABELS, PREFIXES, SIZES
from cvar_opt.portfolio.ratings import DEFAULT, is_agency_rating, rating_key
from cvar_opt.spelling import flag
from cvar_opt.tables.outline import numeric_columns
from cvar_opt.tables.stored import check_columns
from cvar_opt.tables.table import Table

ROW_NUMBERS = "@row"
TERMS = "@terms"
NO_COLUMN = "@none"
READABLE = (*FIELDS, "recovery")
FACILITY_FIELDS = ("drawn", "undrawn", "limit", "ccf")
# The columns of these are found too, but stay under their own headers.
DESCRIBING = (*DESCRIPTIONS, "yield_to_worst", "side", "quantity", *FACILITY_FIELDS)
# Only some jobs need these, so trouble with a column that the user did not ask for must not stop the others.
DISPENSABLE = ("duration", "coupon", "frequency", "maturity")
# Each header is compared with every field.
_MOST_COLUMNS = 2_000

# After the field's own name, which fits best, each string is a rank of spellings that fit equally well.
_SPELLINGS = {
    "id": (
        "positionid bondid securityid instrumentid assetid loanid facilityid dealid tradeid identifier",
        *("isin isincode", "cusip", "sedol", "figi", "bond position security instrument asset loan facility"),
        *(
            "loanno loannumber number no nr cpnumber",
            "name bondname securityname positionname instrumentname",
            "description",
        ),
    ),
    "obligor": (
        "obligorid",
        "issuer",
        "obligorname issuerid counterparty borrower counterpartyid borrowerid",
        "issuername counterpartyname borrowername cpname company companyname referenceentity emittent",
        "debtorid clientid customerid clientnumber customernumber clientno customerno",
        "debtor client customer",
        "debtorname clientname customername",
    ),
    "rating": ("creditrating", "grade ratinggrade ratingclass sp moodys moody fitch"),
    "kind": (
        "instrumenttype positiontype facilitytype",
        "securitytype",
        "assettype",
        "assetclass",
        "type producttype",
        "product",
    ),
    "factor": ("factorid factorname factornumber",),
    "seller": ("protectionseller sellerofprotection protectionprovider cdsseller hedgeprovider", "insurer guarantor"),
    "exposure": (
        "ead exposureatdefault marketvalue mv mktval mktvalue marketval fairvalue marketfairvalue marktwert "
        "exposureamount",
    ),
    "reference_exposure": (),
    "par": (
        "parvalue paramount face facevalue faceamount",
        "notional notionalamount nominal nominalvalue nominalamount",
        "principal principalamount",
    ),
    "price": ("dirtyprice fullprice grossprice priceinclaccrued priceinclaccruedinterest", "cleanprice marketprice"),
    "pd": ("probabilityofdefault defaultprobability defaultprob probdefault probofdefault defaultrate edf",),
    "lgd": ("lossgivendefault lgdrate severity lossseverity",),
    "recovery": ("recoveryrate rr",),
    "lgd_sd": ("lgdstd lgdstdev lgdstddev lgdvolatility recoverysd recoverystd",),
    "yield": ("ytm yieldtomaturity yldtomat rendite instrumentyield bondyield", "ytw yieldtoworst"),
    "spread": ("creditspread oas optionadjustedspread zspread", "margin creditmargin interestmargin"),
    "expected_return": ("expreturn",),
    "premium": ("cdspremium premiumrate", "parspread cdsspread"),
    "duration": ("effectiveduration effduration effdur", "modifiedduration modduration moddur"),
    "coupon": ("couponrate cpn",),
    "frequency": ("couponfrequency couponsperyear paymentfrequency freq",),
    "maturity": ("maturitydate", "yearstomaturity timetomaturity"),
    "correlation": ("assetcorrelation rho",),
    "loading": ("factorloading",),
    "name": (
        "securityname bondname instrumentname holdingname positionname shortname clientname customername",
        "description desc securitydescription securitydesc bonddescription instrumentdescription",
        "security bond instrument holding client customer",
        "ticker",
    ),
    "sector": ("industrysector gicssector marketsector sectorname", "industry industrygroup industryname"),
    "seniority": ("paymentrank ranking debtseniority seniorityclass subordination lien capitaltier",),
    "spread_duration": ("oasd oasduration sprddur spreaddur creditspreadduration effectivespreadduration",),
    "yield_to_worst": ("ytw yldtoworst",),
    "side": (
        "buysell buyorsell longshort longorshort boughtsold bs ls direction protection protectionside "
        "protectionbuysell buysellprotection protectionboughtsold payoffprofile positionside tradeside "
        "longshortindicator buysellindicator longshortflag buysellflag",
        "position",
    ),
    "quantity": (
        "units qty numberofunits noofunits numberofbonds noofbonds unitsheld quantityheld pieces",
        "shares holding",
    ),
    "drawn": (
        "drawnamount amountdrawn drawnbalance utilised utilized utilisedamount utilizedamount",
        "outstanding outstandings outstandingamount amountoutstanding outstandingbalance principaloutstanding",
        "balance loanbalance",
    ),
    "undrawn": ("undrawnamount amountundrawn undrawncommitment undrawnlimit unutilised unutilized unused unfunded",),
    "limit": ("creditlimit facilitylimit limitamount commitment commitmentamount committedamount facilityamount",),
    "ccf": ("creditconversionfactor conversionfactor",),
    "weight": ("weights indexweight benchmarkweight marketweight marketvalueweight tonav ofnav ofnetassets",),
    "as_of": (
        "asofdate valuationdate reportdate holdingsdate positiondate",
        "date pulldate snapshotdate exportdate extractdate",
    ),
}
_RANKS = {
    field: {header_key(field): 0} | {word: rank for rank, words in enumerate(ranks, 1) for word in words.split()}
    for field, ranks in _SPELLINGS.items()
}
# In a file of securities these mean something else: the fund's owner, the fund, and a floater's coupon or collateral.
_OF_A_BANK = re.compile(r"(client|customer).*|product|margin")
_OF_SECURITIES = re.compile(r"isin.*|cusip|sedol|ytm|ytw|yieldto.*")
_ONE_YEAR = r"\b((1|one)[ -]?(y|yr|year)|12[ -]?m(onths?)?)\b"
_QUALIFIERS = re.compile(
    r"\b(expected|simple|current|annual|composite|internal|average|mean|total|base|issuer|obligor|bond|s&p|sp|moody'?s"
    rf"|fitch|as (of|at|on)\b.*)\b|{_ONE_YEAR}"
)
# A remark such as these changes a figure's meaning: PD (5y), Yield (to call), Price (change).
_OTHER_MEANING = re.compile(
    r"\d|\b(life|cumul|stress|call|ch(an)?g|pri(or|ev)|prev|limit|bench|index|active|spread|real|current|contrib)"
)
# Footnote marks, a line break as workbooks and web pages escape it, and the joint in PdPct or ValueUSD.
_BREAKS = re.compile(r"[¹²³]|_x000[AD]_|<br ?/?>|_|(?<=[a-z])(?=Pct|Percent|Bps?\b|[A-Z]{3}\b)")
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
_FAMILY = re.compile(rf"({'|'.join(prefix[:-1] for prefix in PREFIXES)})[_ ]+(.+?)(\s*[(\[].*[)\]])?", re.IGNORECASE)


class Fit(NamedTuple):
    """How well a header fits a field. The least fits best."""

    is_loose: bool = False  # It fits only without a remark or an alternative.
    is_qualified: bool = False  # It fits only without a word such as "annual".
    spelling: int = 0  # Its rank among the field's spellings.


@lru_cache(4096)
def rank(header: str, field: str) -> Fit | None:
    """None if the header does not fit the field at all."""
    text = unicodedata.normalize("NFKC", _BREAKS.sub(" ", header[:200])).casefold()
    text = re.sub(r"[(\[]\s*years\s*[)\]]", " ", UNIT_WORDS.sub(" ", text))
    if (whole := _rank_of_words(text, field)) is not None:
        return whole
    is_label = field in (*LABELS, "name", "sector", "seniority")
    remarks = re.sub(_ONE_YEAR, "", " ".join(_BRACKETS.findall(text)))
    text = _BRACKETS.sub(" ", text)
    # An amount has no horizon, so figures beside it are a scale, a date or a footnote.
    if not is_label and _OTHER_MEANING.search(re.sub(r"\d", "", remarks) if field in ("exposure", "par") else remarks):
        return None
    if (bare := _rank_of_words(text, field)) is not None:
        return bare if is_label or header_key(remarks) in _RANKS[field] else bare._replace(is_loose=True)
    # "Industry/Rating" holds either, but Price/Earnings is no price.
    parts = [_rank_of_words(part, field) for part in text.split("/")]
    fits = [part for part in parts if part is not None]
    is_either = len(fits) == len(parts) or (is_label and field not in ("id", "kind"))
    return min(fits)._replace(is_loose=True) if fits and is_either else None


def _rank_of_words(text: str, field: str) -> Fit | None:
    ranks = _RANKS[field]
    for words in (text, re.sub(r"(.*?)\bof\s+(?:the\b)?(.*)", r"\2 \1", text, flags=re.DOTALL)):
        if header_key(words) in ranks:
            return Fit(spelling=ranks[header_key(words)])
    bare = header_key(_QUALIFIERS.sub(" ", text.replace("-", " ")))
    is_fit = bare in ranks and field not in ("id", "name", "yield", "price")
    return Fit(is_qualified=True, spelling=ranks[bare]) if is_fit else None


def canonical_field(name: str, option: str) -> str:
    """The field that a user means in `option`, or an error that offers the nearest."""
    family = _FAMILY.fullmatch(name.strip())
    field = name.strip().lower().replace("-", "_").replace(" ", "_")
    if field in (*READABLE, *DESCRIBING):
        return field
    if family:
        return _family_field(family[1].lower(), family[2])
    raise InputError(
        f"{option} names the field {quoted(name)}, which does not exist.{suggestion(name, READABLE)} The fields are "
        f"{', '.join((*READABLE, *DESCRIBING))}, loading_<factor>, value_<rating>, loss_<rating> and "
        "probability_<rating>."
    )


def _family_field(family: str, member: str) -> str:
    return f"{family}_{member if family == 'loading' else rating_key(member)}"


def chosen_columns(tables: Sequence[Table], choices: Mapping[str, str]) -> list[dict[str, int]]:
    """For each table, the columns that the user has named, as HEADER or FILE:HEADER.

    A number counts in the first table, the portfolio.
    """
    chosen: list[dict[str, int]] = [{} for _ in tables]
    for field, choice in choices.items():
        if choice == NO_COLUMN or (field == "id" and choice in (ROW_NUMBERS, TERMS)):
            continue
        places = [place for place, table in enumerate(tables) if choice.startswith(f"{table.name}:")]
        label = choice.removeprefix(f"{tables[places[0]].name}:") if places else choice
        places = places or [place for place, table in enumerate(tables) if table.find(label) is not None] or [0]
        try:
            chosen[places[0]][field] = tables[places[0]].column(label)
        except InputError as error:
            raise InputError(f"{flag('column', {field: choice})}: {error}") from None
    return chosen


def recognise(
    table: Table, chosen: dict[str, int], settled: set[str], key: int | None, journal: Journal
) -> dict[str, int]:
    """The column of each field in this table: those `chosen`, and by header those whose field is not `settled`.

    The column `key`, on which the user joins this table, wins a tie.
    """
    check_columns(table.name, len(table.header), _MOST_COLUMNS)
    found = dict(chosen)
    passed_over = []
    # Naming the issuer or name column as the id does not stop it from being the obligor too.
    taken = {column for field, column in chosen.items() if field != "id"}
    free = [column for column in range(len(table.header)) if column not in taken and table.header[column]]
    if any(_OF_SECURITIES.fullmatch(header_words(header)) for header in table.header):
        free = [column for column in free if not _OF_A_BANK.fullmatch(header_words(table.header[column]))]
    # One client throughout is as likely to own the book.
    free = [column for column in free if not (names_clients(table.header[column]) and _is_uniform(table, column))]
    if {"lgd", "recovery"} & settled:
        settled = settled | {"lgd", "recovery"}
    numeric = numeric_columns(table.cells)
    for field in (field for field in _RANKS if field in READABLE and field not in settled):
        fits = {column: fit for column in free if (fit := rank(table.header[column], field)) is not None}
        if field not in (*LABELS, *DISPENSABLE):  # Price (source) is no price.
            fits = {at: fit for at, fit in fits.items() if numeric[at] or not fit.is_loose}
        fits = {column: fit for column, fit in fits.items() if any(table.cells[:, column])} or fits
        if field in SIZES and field != "price":
            fits = {at: fit for at, fit in fits.items() if stated_unit(table.header[at]) != "percent"} or fits
        best = [column for column, fit in fits.items() if fit == min(fits.values())]
        best = [key] if key is not None and key in best else best
        # Columns may say the same, as S&P's and Moody's do in a table of PDs.
        meaning = rating_key if field == "rating" else str
        if len(best) > 1 and len({tuple(map(meaning, table.cells[:, column])) for column in best}) > 1:
            question = _which(table, field, best)
            if field not in DISPENSABLE:
                raise InputError(question)
            journal.warn(f"No {field} was read.", detail=question)
        elif best:
            found[field] = best[0]
            if field not in ("id", "kind"):
                others = [at for at in fits if at != best[0] and rank(table.header[at], "yield_to_worst") is None]
                passed_over += [f"{table.column_name(other)} for {field}" for other in others]
    found |= _families(table, [column for column in free if column not in found.values()], settled, numeric)
    point = f"{table.name}: not used, as another column fits better"
    journal.assume(point, passed_over, detail=f"{flag('column')} chooses.")
    return found


def names_clients(header: str) -> bool:
    """Whether a column holds a bank's clients, if it is no file of securities."""
    return header_words(header).startswith(("client", "customer"))


def _is_uniform(table: Table, column: int) -> bool:
    return len(table) > 1 and len(set(table.cells[:, column])) == 1


def label_fields(header: str) -> tuple[str, ...]:
    """The kinds of label that a header may stand for, even if another column was chosen for them."""
    return tuple(field for field in LABELS if rank(header, field) is not None)


def _which(table: Table, field: str, columns: list[int]) -> str:
    headers = [table.header[column] for column in columns]
    example = headers[0] if len(set(headers)) == len(headers) else table.column_numbers[columns[0]]
    return (
        f"{table.name}: the columns {listing(map(table.column_name, columns))} fit {field} equally well. "
        f"Choose with {flag('column', {field: example})}."
    )


def _families(table: Table, columns: list[int], settled: set[str], numeric: Flags) -> dict[str, int]:
    """Columns such as loading_Energy and value_BBB, but not value_date or Loss Rate."""
    members = {column: parts for column in columns if (parts := _FAMILY.fullmatch(table.header[column]))}
    with_default = {parts[1].lower() for parts in members.values() if rating_key(parts[2]) == DEFAULT}
    found: dict[str, int] = {}
    for column, parts in members.items():
        family = parts[1].lower()
        member = parts[2]
        own_scale = parts[0][len(family)] == "_" and numeric[column] and (family in with_default or member.isdecimal())
        field = _family_field(family, member)
        if field not in settled and (family == "loading" or is_agency_rating(member) or own_scale):
            if field in found:
                raise InputError(_which(table, field, [found[field], column]))
            found[field] = column
    return found
