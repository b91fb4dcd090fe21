import pytest

from cvar_opt.output.formats import Money, visible
from cvar_opt.output.warning_order import folded, ranked, shortened


def test_control_characters_are_written_out():
    assert visible("Zürich\x1b[2J\u202e") == "Zürich\\x1b[2J\\u202e"


@pytest.mark.parametrize(
    ("amount", "error", "shown"),
    [
        (660_127, 43_686, "660,000 ± 44,000"),
        (857.345, None, "857.35"),
        (857.345, 0.21, "857.3 ± 0.2"),
        (1.23456e-7, None, "0.00000012346"),
        (123_456, None, "123,456"),
        (940_593_380, None, "940.6m"),
        (940_593_380, 1_800_000, "941m ± 2m"),
        (1_104_593_380, 390_000, "1,105m ± 0.4m"),
        (-35_123_000_000, None, "-35.12bn"),
        (0.0, 0.0, "0"),
        (100.0, 1e-13, "100.00"),
        (float("nan"), None, "n/a"),
    ],
)
def test_money_is_rounded_to_what_its_error_allows(amount, error, shown):
    assert Money(amount, error).with_error(amount, error) == shown


def test_an_error_has_two_digits_in_a_column_that_suits_a_smaller_one():
    assert Money(3900.1, 0.1).with_error(3900.1, 636.8) == "3,900 ± 640"
    assert Money(3900.1, 0.1).with_error(3900.1, 6.368) == "3,900.1 ± 6.4"
    assert Money(1.2e6).with_error(1.25e6, 432_100, signed=True) == "+1.25m ± 0.43m"


def test_doubts_of_the_figures_come_before_those_of_the_answer_and_the_data():
    data, answer = "3 rows have no price.", "The time limit stopped the search."
    figures = "The tail rests on 12 effective scenarios."
    assert ranked([data, answer, figures]) == [figures, answer, data]


@pytest.mark.parametrize(
    ("point", "rest"),
    [
        ("A.B. Corp has 1.5 years left.", " Check its maturity."),
        (f"These yields do not fit: A ({'far, ' * 30}out),", f" B ({'far, ' * 30}out). Check them."),
        ("Short.", ""),
    ],
)
def test_a_warning_folds_after_its_point(point, rest):
    assert folded(point + rest) == (point, rest)


def test_a_long_list_is_cut_between_its_items_and_the_remedy_is_kept():
    names = [f"'ISSUER {number}, INC'" for number in range(100)]
    short = shortened(f"These are alike: {', '.join(names)}. Give them one name.")
    shown = [name for name in names if name in short]
    assert len(short) < 400
    assert short.endswith(f"{shown[-1]} and {100 - len(shown)} more (--json lists all). Give them one name.")
    partial = shortened(f"These are alike: {', '.join(names)} and 1,000 more.")
    assert partial.endswith(f"{shown[-1]} and {1100 - len(shown):,} more (--json lists more).")
    assert shortened(few := f"These are alike: {', '.join(names[:5])}.") == few
