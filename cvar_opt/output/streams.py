"""Standard output and error that cannot stop a job: whatever happens to them, its files are still written."""

import errno
from typing import Any, TextIO

# The reader has gone, as `head` does. Windows reports that as an invalid argument.
_CLOSED = (errno.EPIPE, errno.EINVAL)


class Forgiving:
    """A text stream that falls silent at its first error. `fault` is that error, unless the reader just left."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._is_open = stream is not None
        self.fault: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._call("write", text)
        return len(text)

    def flush(self) -> None:
        self._call("flush")

    def _call(self, method: str, *arguments: str) -> None:
        try:
            if self._is_open:
                getattr(self._stream, method)(*arguments)
        except OSError as error:
            self._is_open = False
            self.fault = None if isinstance(error, BrokenPipeError) or error.errno in _CLOSED else error
