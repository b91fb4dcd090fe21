"""Which positions have one issuer, and which only seem to."""

import pytest
from readers.checks import mentions

import cvar_opt as co


def issuers_of(read, *rows, **options):
    """Each row's issuer as a number. A row is a name, or a name, an ISIN and a sector."""
    lines = [f"{number},1,A,{row}" + ",," * ("," not in row) for number, row in enumerate(rows)]
    book = read("id,exposure,rating,Name,ISIN,Sector\n" + "\n".join(lines), **options)
    return book.obligor_index.tolist(), "".join(note for note in book.notes.assumptions if "weak evidence" in note)


@pytest.mark.parametrize(
    "other",
    [
        *("ALDER MILLS CORP MTN", "Alder Mills Corporation 144A", "ALDER MILLS CORP (FX-FRN) MTN"),
        *("ALDER MILLS CORP/THE", "The Alder Mills Corp. **", "ALDER MILLS CORP FXD-TO-FLT", "7.5% Alder Mills Corp"),
        *("ALDER MILLS CORP 4.25 03/15/31", "Alder Mills Corp due 2031", "Alder Mills Corp 2031"),
    ],
)
def test_what_an_export_adds_to_a_name_is_noise(read, other):
    assert issuers_of(read, "ALDER MILLS CORP", other, "BIRCH MILLS CORP") == ([0, 0, 1], "")


@pytest.mark.parametrize(
    ("rows", "evidence"),
    [
        (("ALDER INC,US123456AB12,", "NEWNAME PLC,US123456CD23,"), "the same issuer code"),
        (("Alder Ltd,INE670K07281,", "Newname Ltd,INE670K07265,"), "the same issuer code"),
        (("ALDER CAPITAL INC", "ALDER CAPITAL PLC"), "another legal form"),
        (("RURITANIA (KINGDOM OF)", "RURITANIA KINGDOM OF (GOVERNMENT)"), "another legal form"),
        (("FREEDONIA (GOVERNMENT)", "FEDERAL REPUBLIC OF FREEDONIA"), "another legal form"),
        (("NORTHERN ELECTRIC GENERAT", "NORTHERN ELECTRIC GENERATION CO"), "a name cut short"),
        (("ALDER STANLEY", "ALDER STANLEY PRIVATE BANK NA"), "one name extends the other"),
        (("ALDER PLC", "ALDER FINANCE LLC"), "one name extends the other"),
    ],
)
def test_a_join_on_weak_evidence_is_listed(read, rows, evidence):
    numbers, listed = issuers_of(read, *rows)
    assert numbers == [0, 0]
    mentions(listed, evidence, *(repr(row.partition(",")[0]) for row in rows))


@pytest.mark.parametrize(
    "rows",
    [
        ("SOUTHERN CO", "SOUTHERN ALDER EDISON CO"),
        ("NORTHERN ALDER AUTO RECEIVABLES TRUST A", "NORTHERN ALDER AUTO RECEIVABLES TRUST B"),
        ("NATIONAL BANK", "NATIONAL BANK OF ALDER"),
        ("AMERICAN FINANCIAL GROUP INC", "AMERICAN INTERNATIONAL GROUP INC"),
        ("ALDER BIRCH INC,,Insurance", "ALDER BIRCH ENERGY CO,,Electric"),
        ("Borrower 1", "Borrower 12", "Harbour Trust A", "Harbour Trust B"),
        ("Bond 1", "Bond 1", "Loan", "Loan", "Term Loan B", "Term Loan B", "Client 1.1", "Client 1.2", "7", "7"),
        ("Obligor 2029", "Obligor 2030", "Alder 2029", "Alder 2030", "Alder 17", "Firm AB", "Firm AG"),
        ("State Government of Alder", "State Government of Birch"),
        ("Pool 1-23", "Pool 12-3"),
        ("BANK OF THE REPUBLIC OF ALDER", "BANK OF THE REPUBLIC OF BIRCH", "REPUBLIC OF ALDER", "REPUBLIC OF BIRCH"),
        ("ALDER INC,US999999AA11,", "BIRCH INC,US999999AB92,", "CEDAR INC,US12399AAA11,", "ELM INC,US12399AAB92,"),
        ("ALDER INC,US123456AB12,Energy", "BIRCH INC,US123456CD23,Health"),
        ("ALDER INC,XS1234567801,", "BIRCH INC,XS1234567802,"),
        tuple(f"Firm {letter},US000000000{number}," for number, letter in enumerate("VWXYZ")),
    ],
)
def test_different_issuers_stay_apart(read, rows):
    assert issuers_of(read, *rows) == (list(range(len(rows))), "")


def test_the_users_obligors_are_never_joined_and_take_in_their_own_bonds(read):
    text = """
        id,Name,Issuer Name,rating,exposure
        a,DUKE ALDER CORP,Parent,A,1
        b,DUKE ALDER FLORIDA LLC,Utility,A,1
        c,DUKE ALDER FLORIDA LLC MTN,,A,1
        d,BIRCH INC,,A,1
    """
    assert read(text).labels("obligor").tolist() == ["Parent", "Utility", "Utility", "BIRCH INC"]
    assert len(read("Issuer Name,rating,exposure\nALDER PLC,A,1\nALDER FINANCE LLC,A,1").obligors) == 2


def table(header, *rows):
    return "\n".join([f"id,exposure,{header}", *(f"P{number},100,{row}" for number, row in enumerate(rows))])


def test_bonds_that_share_a_name_default_together(write, cli):
    book = write(table("Name,pd,lgd", *["Alder Mills Inc,0.5%,60%"] * 4))
    # One default in 200 years fills the worst 0.1%, and takes 60% of all four bonds.
    assert cli("risk", book, "--method", "exact", "--json").json["cvar"] == pytest.approx(240)
    assert cli("risk", book, "--method", "exact", "--json", "--column", "obligor=@row").json["cvar"] < 200


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Issuer", ("Alder Mills Inc", '"Alder Mills, Inc. MTN"', "Alder Mills", "Alder Mills Finance Inc")),
        ("Issuer", ("<b>Alder &amp; Sons</b>", "Alder & Sons", "Älder and Sons", "Alder")),
        ("Émetteur", ("Alder", "Alder", "ALDER", "Birch")),
        ("Name,NAME_ISSUER", ("AB MTN,Alder AG", "ALD.IHS,Alder AG", "ABK NTS,Alder AG", "AB MTN,Birch AG")),
        ("Name,Client No", ("Ann Lee,7", "A. Lee,7", "Ann Lee,7", "Ann Lee,8")),
        ("Name,Client No", ("Alder Inc,7", "Alder Inc,7", "Alder Inc,7", "Birch Inc,7")),
        ("Portfolio Company", ("Alder 4.5% 2030", "Alder 5 1/4 03/15/31", "Alder", "AT&T 6% 2040")),
        ("ISIN", ("INX100Z07001", "INX100Z07111", "INX100Z07222", "INX300Z07003")),
        ("CUSIP", ("37833100", "037833AK6", "037833AL4", "594918104")),
        ("CUSIP", ("55555AAA", "55555AAB", "55555AAC", "12345110")),
    ],
)
def test_the_first_three_have_one_issuer(read, header, cells):
    book = read(table(header, *cells))
    assert (book.obligor_index.tolist(), book.notes.warnings) == ([0, 0, 0, 1], ())


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Issuer", ("Alder Inc", "Alder plc", "Alder", "Alder Finance LLC")),
        ("Issuer", ("A-B", "AB", "Client 1.1", "Client 1.2", "Client 11")),
        ("Issuer,pd", ("Alder Mills Inc,1%", "Alder Mills Inc.,2%")),
        ("Issuer,rating", ("Alder Mills Inc,A", "Alder Mills Inc.,BB")),
        ("Name,Issuer", ("Alder Inc,One", "Alder Inc,Two")),
        ("Name,rating", ("Alder Energy Corp,BBB", "Alder Energy Florida LLC,A")),
        ("Name,pd", ("Alder Energy Corp,1%", "Alder Energy Florida LLC,2%")),
        ("Name,CUSIP", ("Alder Inc,12345110", "Birch LLC,12345910", "Cedar Co,55555AAA", "Elm Co,55555AAB")),
        ("Name,Type,pd", ("Ann Lee,Loan,1%", "Ann Lee,Loan,2%", "Ann Lee Smith,Loan,1%")),
        ("Custodian", ("Alder Bank Ltd", "Alder Bank Ltd", "Birch Bank plc")),
        ("Country", ("France", "France", "Spain")),
    ],
)
def test_each_has_an_issuer_of_its_own(read, header, cells):
    assert len(read(table(header, *cells)).obligors) == len(cells)


def test_obligors_that_are_alike_and_stay_apart_are_listed(read):
    names = ["Northern Timber", "Nothern Timber", "Northern Timber Credit Co", "Harbour Trust A", "Harbour Trust B"]
    (note,) = (note for note in read(table("Issuer", *names)).notes.assumptions if "alike" in note)
    assert note.items == tuple(f"'Northern Timber' and {other!r}" for other in names[1:3])


def test_one_issuers_different_pds_must_be_settled(read):
    text = table("Name,pd", "Alder Inc,1%", "Alder Inc,2%")
    with pytest.raises(co.InputError, match="obligor_pd"):
        read(text).obligor_pd()
    assert read(text, obligor_pd="highest").obligor_pd() == pytest.approx([0.02])
    assert read(text, columns={"obligor": "@row"}).obligor_pd() == pytest.approx([0.01, 0.02])


@pytest.mark.parametrize("names", [("", "", "", ""), ("AB S.1", "XY R.2", "BB S.3", "ZZ R.4")])
def test_blank_obligors_are_refused_until_their_meaning_is_confirmed(read, refusal, names):
    text = table("Issuer,Name", *map(",".join, zip(("Alder", "", "Birch", ""), names, strict=True)))
    mentions(refusal(text), "row 3", 'confirm="issuer-above"', 'confirm="own-issuer"')
    assert read(text, confirm="issuer-above").obligor_index.tolist() == [0, 0, 1, 1]
    assert read(text, confirm="own-issuer").obligor_index.tolist() == [0, 1, 2, 3]


def test_a_blank_obligor_that_cannot_matter_does_not_stop_the_book(read):
    assert len(read(table("Issuer,pd", "Alder,1%", ",2%")).obligors) == 2
    assert read("id,Issuer,exposure\na,Alder,1000000\nb,,1").outliers == {"b": "its issuer is not known"}


def test_companies_that_repeat_under_an_unknown_header_are_asked_about(read, refusal):
    text = table("Book entry", "Alder Mills Ltd.", "ALDER MILLS LTD MTN", "Birch plc")
    mentions(refusal(text), '{"obligor": "Book entry"}', '{"obligor": "@row"}')
    assert read(text, columns={"obligor": "Book entry"}).obligor_index.tolist() == [0, 0, 1]
    assert read(text, columns={"obligor": "@row"}).obligor_index.tolist() == [0, 1, 2]
