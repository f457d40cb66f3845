"""Options that several commands share, declared once as dataclasses."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from bctx_fast.utils.errors import InputError


def with_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show Typer each field of a dataclass parameter as an option of its own."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = kind = parameter.annotation
            parameters += inspect.signature(kind).parameters.values()  # type: ignore[arg-type]
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def wrapper(**values: Any) -> Any:
        built = {
            name: kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})  # type: ignore[operator]
            for name, kind in groups.items()
        }
        return command(**values, **built)

    wrapper.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def numbers(flag: str, text: str, kind: type = float) -> list[Any]:
    """A list such as "-0.5,0.5"; for whole numbers, "1-5" too."""
    found: list[Any] = []
    try:
        for part in text.replace(",", " ").split():
            low, dash, high = part.replace("..", "-").partition("-")
            found += (
                range(int(low), min(int(high), int(low) + 1000) + 1) if kind is int and dash and low else [kind(part)]
            )
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}.") from None
    return found
