"""Run the notebooks and save their outputs in place, with no timestamps and no paths of this machine.

python scripts/run_notebooks.py [NOTEBOOK ...]
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
# The checkout, and the folders that `mkdtemp` makes.
LOCAL_FOLDER = re.compile(rf"{re.escape(str(ROOT))}/|{re.escape(tempfile.gettempdir())}/tmp\w+/")


def run(path):
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True, timeout=900)
    client.execute(cwd=path.parent, env=os.environ | {"PYTHONPATH": str(ROOT)})
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    path.write_text(LOCAL_FOLDER.sub("", nbformat.writes(notebook)) + "\n", "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted((ROOT / "notebooks").glob("*.ipynb")):
        run(Path(name))
