import json
import signal
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from cvar_opt.cli.main import run


def pytest_configure(config):
    # A test runner in the background ignores SIGINT, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if sys.platform == "darwin":
        # Apple's Accelerate raises floating-point flags in products whose results are right.
        config.addinivalue_line("filterwarnings", "ignore:.* encountered in (matmul|dot):RuntimeWarning")


class Done(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def call(*arguments):
        capsys.readouterr()
        code = run([str(argument) for argument in arguments])
        return Done(code, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def worked_cases():
    return Path(__file__).parents[1] / "scenarios"
