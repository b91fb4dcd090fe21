"""The reference pages are those that today's code gives, and they describe every public argument."""

import pytest

import cvar_opt as co
from scripts import reference


def test_the_pages_are_up_to_date():
    stale = [path.name for path, page in reference.pages().items() if path.read_text("utf-8") != page]
    assert stale == [], "Run the script: python scripts/reference.py"


@pytest.mark.parametrize("name", co.__all__)
def test_every_argument_is_described(name):
    value = getattr(co, name)
    assert reference.docstring(value).strip(), f"co.{name} has no docstring."
    assert reference.undescribed(value) == [], f"Describe these under Args in the docstring of co.{name}."


def test_a_passing_mention_is_no_description():
    def function(losses, lower, upper, alpha, seed, *, threads=None):
        """The seed is in this sentence, and `alpha` is a fraction.

        Args:
            losses: in money, on all `threads`,
                shape (scenarios,).
            lower, upper: multiples.
        """

    assert reference.undescribed(function) == ["seed", "threads"]
    assert "- `losses`: in money, on all `threads`, shape (scenarios,).\n" in reference.described(function)
