"""Objects as plain records, which is all that a saved file holds. docs/format.md lists their fields."""

import dataclasses
from abc import ABC, abstractmethod
from importlib import import_module
from typing import Any, ClassVar, Self

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import State

_KINDS: dict[str, type["Part"]] = {}


class Part(ABC):
    """Something with an explicit state. Its `kind` and the keys of that state are the file format."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def to_state(self) -> State: ...

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)


class UserCode:
    """Code is never saved: a file names it, and `load` is given it again."""


class WrongBase(InputError):
    """The file is sound, but needs the user's base model."""


def flatten(value: Any) -> Any:
    if isinstance(value, UserCode):
        return {"user_base": type(value).__name__}
    if isinstance(value, Part):
        return {"part": value.kind} | flatten(value.to_state())
    if dataclasses.is_dataclass(value):
        public = next((kind for kind in type(value).__mro__ if kind.__module__.startswith("bctx_fast.")), None)
        if public is not None:
            fields = {field.name: flatten(getattr(value, field.name)) for field in dataclasses.fields(public)}
            return {"public": public.__name__} | fields
    if type(value) in (list, tuple):
        return type(value)(map(flatten, value))
    return {key: flatten(item) for key, item in value.items()} if isinstance(value, dict) else value


def restore(value: Any, user_base: Any) -> Any:
    """Builds only parts and public descriptions. A model comes first in a file, and imports the parts it uses."""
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
        return _KINDS[state.pop("part")].from_state(state)
    if "public" in state:
        kind: Any = getattr(import_module("bctx_fast"), state.pop("public"))
        if not dataclasses.is_dataclass(kind):
            raise TypeError(f"{kind!r} is no description")
        return kind(**state)  # type: ignore[operator]
    return state
