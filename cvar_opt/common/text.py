"""How the user's files are written: the one place where bytes become text, and the flags that apply to every file."""

import codecs
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import chardet

from cvar_opt.common.context import holding
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.spelling import flag

_DECIMAL_MARKS = {"point": ".", "comma": ","}
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


class Dialect(NamedTuple):
    """What the user has said of their files: a Python codec's name, and "." or ",". None is left to each file."""

    encoding: str | None = None
    decimal: str | None = None


_STATED: ContextVar[Dialect] = ContextVar("dialect", default=Dialect())  # noqa: B039  (a tuple)


def stated_dialect() -> Dialect:
    """The dialect of the innermost `use_dialect` on this thread."""
    return _STATED.get()


@contextmanager
def use_dialect(*, encoding: str | None = None, decimal: str | None = None) -> Iterator[None]:
    """Read every file inside the block with this encoding and decimal mark. None keeps what already applies.

    Args:
        encoding: the text encoding of the files that are not UTF-8, UTF-16 or UTF-32, such as "cp1250" or
            "cp932". By default it is Windows-1252.
        decimal: "point" or "comma", for files in which 1,250 or 1.250 could mean either.
    """
    if decimal is not None and decimal not in _DECIMAL_MARKS:
        raise InputError(f"{flag('decimal')} is {decimal!r}. Give point or comma.")
    try:
        chardet.detect(b"", include_encodings=_UNICODE if encoding is None else (*_UNICODE, encoding))
        codecs.lookup(encoding or "utf-8")
    except (AttributeError, LookupError, TypeError, ValueError):
        problem = f"{flag('encoding')} is {encoding!r}. Give an encoding's name, such as utf-8 or cp1250."
        raise InputError(problem) from None
    outer = _STATED.get()
    with holding(_STATED, Dialect(encoding or outer.encoding, _DECIMAL_MARKS.get(decimal or "", outer.decimal))):
        yield


class Decoder:
    """Turns the bytes of the file `name` into text, whole or in pieces. `notes` say if its encoding was a guess."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.notes = Notes()
        self._stated = stated_dialect().encoding
        self._codec: str | None = None

    def as_utf8(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """Each piece of the file in turn, as sound UTF-8. The first that is not plain ASCII shows the encoding."""
        decoder = None
        for piece in pieces:
            if self._codec is None or (self._codec == "ascii" and not piece.isascii()):
                self._codec = self._codec_of(piece)
            if decoder is None and self._codec != "ascii":
                decoder = codecs.getincrementaldecoder(self._codec)("strict" if self._stated else "replace")
            yield piece if decoder is None else self._recoded(decoder, piece, is_last=False)
        if decoder is not None:
            yield self._recoded(decoder, b"", is_last=True)

    def _codec_of(self, content: bytes) -> str:
        legacy = self._stated or "cp1252"
        codec = chardet.detect(
            content,
            include_encodings=(*_UNICODE, legacy),
            no_match_encoding=legacy,
            max_bytes=len(content) + 1,
            compat_names=False,
        )["encoding"]
        if codec is None:
            raise InputError(f"{self.name} is not a table or settings in text. Give a table as CSV, xlsx or Parquet.")
        if codec not in _UNICODE and not self._stated:
            remedy = f"If names look wrong, give {flag('encoding', 'NAME')}."
            self.notes = Notes(assumptions=(f"{self.name} is not UTF-8 and was read as Windows-1252. {remedy}",))
        # chardet answers with a relative of the codec that it was offered, in which some characters differ.
        return codec if codec in _UNICODE else legacy

    def _recoded(self, decoder: codecs.IncrementalDecoder, piece: bytes, *, is_last: bool) -> bytes:
        try:
            return decoder.decode(piece, is_last).lstrip("\ufeff").encode()
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not in the stated encoding ({error}). Save it as UTF-8, or name the code page of the "
                f"Windows that wrote it, as {flag('encoding', 'cp932')} for Japanese."
            ) from None


def decode(content: bytes, name: str) -> tuple[str, Notes]:
    """The text of the whole file `name`, and what was assumed to get it."""
    decoder = Decoder(name)
    return b"".join(decoder.as_utf8([content])).decode(), decoder.notes
