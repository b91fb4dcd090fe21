"""Find the credit portfolio with the least tail risk.

    import cvar_opt as co

    model = co.GaussianCopula(co.read_portfolio("bonds.csv"), correlation=0.15)
    result = co.optimize(model)

Names load on first use, so that the command's `--help` imports no numerical library.
"""

from typing import TYPE_CHECKING, Any

from cvar_opt.version import __version__ as __version__

if TYPE_CHECKING:
    from cvar_opt.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module, util

        # `from cvar_opt import errors` asks here first, and must get the module without loading all the rest.
        if name == "__all__" or not (name.startswith("_") or util.find_spec(f"cvar_opt.{name}")):
            api = vars(import_module("cvar_opt.api"))
            if name == "__all__":
                return sorted(public for public in api if not public.startswith("_"))
            if name in api:
                return globals().setdefault(name, _public(api[name]))
        raise AttributeError(f"module 'cvar_opt' has no attribute {name!r}")

    def _public(value: Any) -> object:
        from cvar_opt.common.boundary import guarded

        public = guarded(value)
        if public is not value:
            public.__module__ = __name__  # Where pickle finds a function that is sent to another process.
        return public

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), "__version__"])
