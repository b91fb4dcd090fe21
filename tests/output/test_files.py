import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_opt.common.spreadsheet_text import guard, unguard
from cvar_opt.common.staging import staged_directory
from cvar_opt.errors import InputError
from cvar_opt.output.formats import Money, visible


def contents(folder):
    return {file.name: file.is_file() and file.read_text() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)]
)
def test_a_failed_write_leaves_earlier_files_whole(tmp_path, fault, raised):
    (tmp_path / "trades.csv").write_text("earlier")
    with pytest.raises(raised), staged_directory(tmp_path) as staging:
        (staging / "trades.csv").write_text("half")
        raise fault
    assert contents(tmp_path) == {"trades.csv": "earlier"}


def test_a_folder_in_the_way_stops_all_files(tmp_path):
    (tmp_path / "a").write_text("earlier")
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError, match="is a folder"), staged_directory(tmp_path) as staging:
        (staging / "a").write_text("new")
        (staging / "b").write_text("new")
    assert contents(tmp_path) == {"a": "earlier", "b": False}


@settings(derandomize=True, deadline=None)
@given(st.text("=+-@' \t\ra1", max_size=5))
def test_guarded_text_is_no_formula_and_reads_back(text):
    assert not guard(text).lstrip().startswith(("=", "+", "-", "@"))
    assert unguard(guard(text)) == text


def test_control_characters_are_written_out():
    assert visible("Zürich\x1b[2J\u202e") == "Zürich\\x1b[2J\\u202e"


@pytest.mark.parametrize(("amount", "shown"), [(857.345, "857.35"), (1.23456e-7, "0.00000012346"), (2e6, "2,000,000")])
def test_money_keeps_five_digits_in_any_unit(amount, shown):
    assert Money(amount)(amount) == shown
