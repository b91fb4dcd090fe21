import pytest

from cvar_opt.output.formats import Money, visible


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
