"""Encodings, the TOML loader and finding a column: what every reader shares."""

import hashlib

import pytest

import cvar_opt as co
from cvar_opt.common.labels import find_column
from cvar_opt.common.notes import Notes
from cvar_opt.common.text import Decoder, decode, use_dialect
from cvar_opt.common.toml import read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_toml_reads_in_any_usual_encoding_and_records_its_hash(tmp_path, encoding):
    content = 'name = "Société Générale"\r\nmax = 0.25\r\n'.encode(encoding)
    (tmp_path / "m.toml").write_bytes(content)
    table, notes = read_toml(tmp_path / "m.toml", "mandate")
    assert table == {"name": "Société Générale", "max": 0.25}
    assert (notes.inputs[0].role, notes.inputs[0].sha256) == ("mandate", hashlib.sha256(content).hexdigest())


def test_a_stated_encoding_replaces_the_legacy_one(tmp_path):
    (tmp_path / "m.toml").write_bytes('name = "Газпром"'.encode("cp1251"))
    with use_dialect(encoding="cp1251"), use_dialect(decimal="comma"):
        assert read_toml(tmp_path / "m.toml", "mandate")[0] == {"name": "Газпром"}
    with use_dialect(encoding="utf-8"), pytest.raises(co.InputError, match="stated encoding"):
        read_toml(tmp_path / "m.toml", "mandate")
    with pytest.raises(co.InputError, match="encoding"), use_dialect(encoding="zip"):
        pass


def test_plain_ascii_draws_no_notice():
    text = "Name,Market Value\nBANK OF AMERICA CORP,100\n" * 50
    assert decode(text.encode(), "a.csv") == (text, Notes())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_piece_of_a_large_file_may_end_inside_a_character(encoding):
    content = "Müller,1\nMü".encode(encoding)
    assert b"".join(Decoder("big.csv").as_utf8([content[:-1], content[-1:]])).decode() == "Müller,1\nMü"


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 2000, "a = " + "{b=" * 17, "a" + ".a" * 20_000 + "=1", "a" + '."a"' * 99 + "=1", "a=" + "9" * 400],
    ids=["lists", "tables", "dots", "quoted dots", "digits"],
)
def test_toml_past_a_limit_is_refused(tmp_path, text):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(co.LimitError, match="limit"):
        read_toml(tmp_path / "m.toml", "mandate")


def test_texts_and_comments_do_not_count_towards_the_limits(tmp_path):
    noise = "[." * 50 + "9" * 200
    (tmp_path / "m.toml").write_text(f'# it\'s {noise}\na = \'{noise}\'\nb = """\n{noise}"""\nc = [{"0.5," * 99}]')
    assert read_toml(tmp_path / "m.toml", "mandate")[0] == {"a": noise, "b": noise, "c": [0.5] * 99}


def test_a_column_is_found_by_its_words():
    headers = ["Market value\n(Rs. in Lakhs)", "Market Sector", "PD (5y)", "Spread bp", "LGD", "LGD (stressed)"]
    labels = ["market_value", "market_sector", "pd (1y)", "spread", "lgd", "value"]
    assert [find_column(label, headers, "f") for label in labels] == [0, 1, None, 3, 4, None]
    with pytest.raises(co.InputError, match=r"'PD \(1y\)', 'PD \(5y\)'"):
        find_column("pd", ["PD (1y)", "PD (5y)"], "f")


def test_toml_from_a_mail_reads_or_shows_its_faulty_line(tmp_path):
    (tmp_path / "m.toml").write_text('a =\xa01\nb = "x\xa0y"\n', "utf-8")
    assert read_toml(tmp_path / "m.toml", "mandate")[0] == {"a": 1, "b": "x\xa0y"}
    (tmp_path / "m.toml").write_text("a = 1\nb = “x”\n", "utf-8")
    with pytest.raises(co.InputError, match=r"line 2.*'b = “x”'"):
        read_toml(tmp_path / "m.toml", "mandate")
