"""Find the credit portfolio with the least tail risk.

    import cvar_opt as co

    model = co.GaussianCopula(co.read_portfolio("bonds.csv"), correlation=0.15)
    result = co.optimize(model)

Names load on first use, so that the command's `--help` imports no numerical library.
"""

from typing import TYPE_CHECKING

from cvar_opt.version import __version__ as __version__

if TYPE_CHECKING:
    from cvar_opt.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'cvar_opt' has no attribute {name!r}")
        api = import_module("cvar_opt.api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'cvar_opt' has no attribute {name!r}")
        return getattr(api, name)

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), "__version__"])
