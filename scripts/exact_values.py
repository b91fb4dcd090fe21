"""Derive the exact values that `cvar-opt reproduce` stores, and compare. The exit code is 1 if any is off.

    python -m scripts.exact_values [NAME ...]

Each paper has a module here whose `figures()` yields a name, the derived values, the stored ones, and the share by
which they may differ, given the stored digits. They use NumPy and SciPy in place of the library's methods.
Glasserman and Li's figures are held to the print, and need none.
"""

import sys
from importlib import import_module

import numpy as np

NAMES = ("tilke", "dunkel-weber", "grundke", "chan-kroese", "huang")


def compare(name):
    """Each figure's name, its derived values, and whether they are the stored ones."""
    for figure, derived, stored, share in import_module(f"scripts.exact_{name.replace('-', '_')}").figures():
        is_same = np.shape(derived) == np.shape(stored) and np.allclose(derived, stored, rtol=share, atol=0)
        yield figure, np.ravel(derived), is_same


if __name__ == "__main__":
    wrong = 0
    for name in sys.argv[1:] or NAMES:
        for figure, derived, is_same in compare(name):
            print("same" if is_same else "OFF ", f"{name}: {figure}:", *(f"{value:.7g}" for value in derived))
            wrong += not is_same
    sys.exit(wrong > 0)
