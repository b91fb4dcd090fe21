"""The check of users' arguments against the annotations of a public function or class.

Only types are checked here. numpy's numbers count as numbers, and an array becomes a list where one is wanted. Ranges,
shapes and ids are for the function itself.
"""

import inspect
import os
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvar_opt.errors import InputError

Public = TypeVar("Public", bound=Callable[..., Any])
_Array = np.ndarray | pd.Index | pd.Series

_WORDS = {
    "bool": "True or False",
    "int": "a whole number",
    "float": "a number",
    "str": "a string",
    "PathLike": "a path",
    "ndarray": "an array of numbers",
    **dict.fromkeys(("sparray", "spmatrix"), "a sparse matrix"),
    "Mapping": "a dictionary",
    "Sequence": "a list",
    "Iterable": "a list",
    "Callable": "a function",
    "Portfolio": "a Portfolio from read_portfolio",
    "CreditModel": "a model such as GaussianCopula(portfolio)",
    "Shortfall": "a PolynomialShortfall or an ExponentialShortfall",
    "Result": "the result of one job",
}


def guarded(public: Public) -> Public:
    """A function, or a class, that answers a user's argument of the wrong type with an `InputError`.

    A class stays the same object, and gets a checking `__init__`. The package's own calls are left to the type checker.
    """
    if not inspect.isclass(public):
        return _checking(public, public.__name__)  # type: ignore[return-value]
    if inspect.isfunction(public.__init__):
        public.__init__ = _checking(public.__init__, public.__name__)  # type: ignore[method-assign]
    return public


def _checking(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters
    positional = [key for key, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]

    def checked(key: str, value: Any) -> Any:
        hint = parameters[key].annotation if key in parameters else Any
        if (misfit := _misfit(key, value, hint)) is None:
            return value
        if isinstance(value, _Array) and not _misfit(key, listed := value.tolist(), hint):
            return listed
        raise InputError(f"{name}: {misfit.place} is {_described(misfit.value)}. Give {_wanted(misfit.hint)}.")

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _is_called_by_a_user():
            arguments = (*map(checked, positional, arguments), *arguments[len(positional) :])
            keywords = {key: checked(key, value) for key, value in keywords.items()}
        return function(*arguments, **keywords)

    return call


def _is_called_by_a_user() -> bool:
    """`dataclasses.replace` calls on behalf of whoever called it."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__") in (__name__, "dataclasses"):
        frame = frame.f_back
    return not frame.f_globals.get("__name__", "").startswith("cvar_opt.")


class _Misfit(NamedTuple):
    """A `value` that is not as `hint` says, at a `place` such as "constraints[2]"."""

    place: str
    value: object
    hint: Any


def _misfit(place: str, value: object, hint: Any) -> _Misfit | None:
    """None if the value fits. Where its kind is right and one of its items is wrong, that item."""
    inner = []
    for option in _options(hint):
        if _is_of_kind(value, option):
            items = (_misfit(place + at, item, wanted) for at, item, wanted in _items(value, option))
            if (wrong := next(filter(None, items), None)) is None:
                return None
            inner.append(wrong)
    return next(iter(inner), _Misfit(place, value, hint))


def _options(hint: Any) -> list[Any]:
    """The members of a union. numpy's many ways to write an array count as one, and no string is among them."""
    options = _members(hint)
    of_array = _array_members()
    if not all(member in options for member in of_array):
        return options
    takes_paths = any(get_origin(each) is os.PathLike for each in options)
    return [*(each for each in options if each not in of_array or (each is str and takes_paths)), ArrayLike]


def _members(hint: Any) -> list[Any]:
    """An annotation in quotes gives the names of its classes, which are not imported until they are needed."""
    if isinstance(hint, str):
        return [NoneType if name == "None" else name.rpartition(".")[2] for name in hint.split(" | ")]
    hint = getattr(hint, "__value__", hint)  # What a `type` statement stands for.
    if get_origin(hint) in (Union, UnionType):
        return [member for each in get_args(hint) for member in _members(each)]
    return [hint]


@cache
def _array_members() -> list[Any]:
    return _members(ArrayLike)


def _kind(option: Any) -> Any:
    return np.ndarray if option is ArrayLike else get_origin(option) or option


def _is_of_kind(value: Any, option: Any) -> bool:
    kind = _kind(option)
    # An `Annotated` key of a mandate has checks of its own, which serve its file too.
    if kind in (Any, Annotated, inspect.Parameter.empty):
        return True
    if isinstance(kind, str):
        return any(base.__name__ == kind for base in type(value).__mro__)
    if kind is Literal:
        return isinstance(value, str) and value in get_args(option)
    if kind in (bool, int, float):
        is_switch = isinstance(value, bool | np.bool_)
        return is_switch if kind is bool else not is_switch and isinstance(value, Integral if kind is int else Real)
    if kind is np.ndarray:
        return _is_numbers(value)
    if kind in (Sequence, Iterable):
        return isinstance(value, kind) and not isinstance(value, str | bytes | Mapping | pd.DataFrame | _Array)
    return isinstance(value, kind) and not (kind is tuple and _has_other_length(value, get_args(option)))


def _has_other_length(value: tuple[Any, ...], hints: tuple[Any, ...]) -> bool:
    return bool(hints) and hints[-1] is not ... and len(value) != len(hints)


def _is_numbers(value: object) -> bool:
    """A gap among them is left to the function, which can say whose it is."""
    cells = np.asarray(value, dtype=None if hasattr(value, "__array__") else object)
    if cells.dtype != object:
        return cells.dtype.kind in "biuf"
    return all(isinstance(cell, Real | np.bool_) or (cell is None and cells.ndim) for cell in cells.flat)


def _items(value: Any, option: Any) -> Iterator[tuple[str, object, Any]]:
    """Each item's place within the value, the item and its annotation. An iterator is not used up."""
    kind = _kind(option)
    hints = get_args(option)
    if kind in (Mapping, dict) and hints:
        for key, item in value.items():
            yield "'s key", key, hints[0]
            yield f"[{key!r}]", item, hints[1]
    elif kind in (Sequence, Iterable, tuple) and hints and isinstance(value, Collection):
        is_uniform = kind is not tuple or hints[-1] is ...
        for number, item in enumerate(value):
            yield f"[{number}]", item, hints[0 if is_uniform else number]


def _described(value: object) -> str:
    if isinstance(value, str):
        return f"the string {reprlib.repr(value)}"
    if value is None or isinstance(value, Real | list | tuple):
        return reprlib.repr(value)
    return _with_article(type(value).__name__)


def _wanted(hint: Any) -> str:
    options = [option for option in _options(hint) if option is not NoneType]
    if os.PathLike in map(_kind, options):
        options.remove(str)
    *others, last = dict.fromkeys(word for option in options for word in _words(option))
    return f"{', '.join(others)} or {last}" if others else last


def _words(option: Any) -> Iterable[str]:
    kind = _kind(option)
    if kind is Literal:
        return map(repr, get_args(option))
    name = kind if isinstance(kind, str) else kind.__name__
    return [_WORDS.get(name) or _with_article(name)]


def _with_article(name: str) -> str:
    name = "array" if name == "ndarray" else name
    return f"{'an' if name[0] in 'AEIOUaeiou' else 'a'} {name}"
