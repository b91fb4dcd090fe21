"""Assertions that the readers' tests share."""

import numpy as np


def mentions(sentences, *parts):
    """One of the sentences holds all the parts."""
    sentences = [sentences] if isinstance(sentences, str) else list(sentences)
    assert any(all(part in sentence for part in parts) for sentence in sentences), (parts, sentences)


def holds(book, **fields):
    """The book has these figures, to rounding."""
    for field, values in fields.items():
        np.testing.assert_allclose(book.numbers(field.rstrip("_")), values, rtol=1e-12, err_msg=field)
