from pathlib import Path
from textwrap import dedent

import pytest

import cvar_opt as co


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes text or bytes into the working folder, and returns the file's name."""
    monkeypatch.chdir(tmp_path)

    def call(content, name="book.csv"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode())
        return name

    return call


@pytest.fixture
def read(write):
    """Reads a portfolio from the content of its file."""
    return lambda content, **options: co.read_portfolio(write(content), **options)


@pytest.fixture
def refusal(read):
    """The message with which a portfolio is refused."""

    def call(content, **options):
        with pytest.raises(co.InputError) as caught:
            read(content, **options)
        return str(caught.value)

    return call


@pytest.fixture
def risk(cli):
    """Runs `risk` on few scenarios, for tests of what the command read."""
    return lambda *arguments: cli("risk", "--sampler", "crude", "--samples", 640, "--alpha", 0.9, *arguments)
