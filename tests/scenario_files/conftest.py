import pandas as pd
import pytest


@pytest.fixture
def save(tmp_path):
    """Writes text, bytes or a DataFrame (with its index if that has a name), and returns the path."""

    def write(content, name="scenarios.csv", **options):
        path = tmp_path / name
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(**{"index": content.index.name is not None} | options)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
