"""Objects as plain records, which is all that a saved file holds. docs/format.md lists their fields."""

import dataclasses
import pkgutil
from abc import ABC, abstractmethod
from importlib import import_module
from typing import Any, ClassVar, Self

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import State

_KINDS: dict[str, type["Part"]] = {}
# Registered models, as classes or import paths, by the class name that a file holds.
_DESCRIPTIONS: dict[str, type | str] = {}


class Part(ABC):
    """Something with an explicit state. Its `kind` and the keys of that state are the file format."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def to_state(self) -> State:
        """All that `from_state` needs, as numbers, text, arrays, containers and other parts."""

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)


class UserCode:
    """Code is never saved: a file names it, and `load` is given it again."""


class WrongBase(InputError):
    """The file is sound, but needs the user's base model."""


class UnknownModel(WrongBase):
    """The file is sound, but holds a model whose code has not been imported."""


def import_path(source: type | str) -> str:
    """Where a class is defined, as "package.module:Class"."""
    return source if isinstance(source, str) else f"{source.__module__}:{source.__name__}"


def _class_name(source: type | str) -> str:
    return import_path(source).rpartition(":")[2]


def add_description(source: type | str) -> None:
    """Let files hold a dataclass, given as the class or its import path. `models.registry.register` calls this."""
    name = _class_name(source)
    if name in _DESCRIPTIONS:
        is_taken = import_path(_DESCRIPTIONS[name]) != import_path(source)
    else:
        is_ours = import_path(source).startswith("bctx_fast.")
        is_taken = not is_ours and name in import_module("bctx_fast").__all__
    if is_taken:
        raise InputError(f"Saved files already use the name {name} for another class. Rename yours.")
    _DESCRIPTIONS[name] = source


def remove_description(source: type | str) -> None:
    _DESCRIPTIONS.pop(_class_name(source), None)


def _saved_class(description: Any) -> type | None:
    """The nearest class of a dataclass instance that is registered or is the package's own."""
    for kind in type(description).__mro__:
        registered = _DESCRIPTIONS.get(kind.__name__)
        if registered is not None and import_path(registered) == import_path(kind):
            return kind
        if kind.__module__.startswith("bctx_fast.") and dataclasses.is_dataclass(kind):
            return kind
    return None


def _description_class(name: str) -> Any:
    """The registered or public dataclass that a file names. A file can make nothing else be imported or called."""
    package = import_module("bctx_fast")
    if name in _DESCRIPTIONS:
        source = _DESCRIPTIONS[name]
        kind = pkgutil.resolve_name(source) if isinstance(source, str) else source
    elif hasattr(package, name):
        kind = getattr(package, name)
    else:
        raise UnknownModel(
            f"This fit is of the model {name!r:.60}, which is not registered. "
            "Import the module that registers it, then load the file again."
        )
    if not dataclasses.is_dataclass(kind):
        raise TypeError(f"{kind!r} is no description")
    return kind


def flatten(value: Any) -> Any:
    """Replace each part, description and piece of user code inside `value` by a tagged dict."""
    if isinstance(value, UserCode):
        return {"user_base": type(value).__name__}
    if isinstance(value, Part):
        return {"part": value.kind} | flatten(value.to_state())
    if dataclasses.is_dataclass(value):
        return _flatten_description(value)
    if type(value) in (list, tuple):
        return type(value)(map(flatten, value))
    if isinstance(value, dict):
        return {key: flatten(item) for key, item in value.items()}
    return value


def _flatten_description(description: Any) -> Any:
    kind = _saved_class(description)
    if kind is None:
        return description  # The writer refuses it, as it does any other unknown object.
    names = [field.name for field in dataclasses.fields(kind) if field.init]
    return {"public": kind.__name__} | {name: flatten(getattr(description, name)) for name in names}


def restore(value: Any, user_base: Any) -> Any:
    """Undo `flatten`, with `user_base` in the place of any user code.

    A model comes first in a file, so its module has defined the kinds of its parts before they are looked up.
    """
    if type(value) in (list, tuple):
        return type(value)(restore(item, user_base) for item in value)
    if not isinstance(value, dict):
        return value
    if "user_base" in value:
        if user_base is None:
            raise WrongBase(
                f"This fit has a base model of your own. Give it: load(path, base={value['user_base']}(...))."
            )
        return user_base
    state = {key: restore(item, user_base) for key, item in value.items()}
    if "part" in state:
        part_class = _KINDS[state.pop("part")]
        return part_class.from_state(state)
    if "public" in state:
        description_class = _description_class(state.pop("public"))
        return description_class(**state)
    return state
