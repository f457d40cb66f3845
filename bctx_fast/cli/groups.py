"""Options that several commands share, declared once as dataclasses."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from bctx_fast.utils.errors import InputError

Command = Callable[..., int]
# A range is cut short here, so that a slip such as 1-1000000000 is refused by a later check and fills no memory.
_LONGEST_RANGE = 1000


def _expanded(command: Command, annotations: Mapping[str, Any]) -> tuple[list[inspect.Parameter], dict[str, Any]]:
    """A command's parameters with each dataclass replaced by its fields, and those dataclasses by parameter name."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        annotation: Any = annotations.get(name, parameter.annotation)
        if dataclasses.is_dataclass(annotation):
            groups[name] = annotation
            parameters += inspect.signature(annotation).parameters.values()  # type: ignore[arg-type]
        else:
            parameters.append(parameter.replace(annotation=annotation))
    return parameters, groups


def option_names(command: Command) -> list[str]:
    parameters, _ = _expanded(command, {})
    return [parameter.name for parameter in parameters]


def with_groups(command: Command, annotations: Mapping[str, Any]) -> Command:
    """Show Typer each field of a dataclass parameter as an option of its own.

    `annotations` overrides those of the command, by parameter name, for options that depend on the registered models.
    """
    parameters, groups = _expanded(command, annotations)

    @functools.wraps(command)
    def wrapper(**values: Any) -> int:
        for name, group in groups.items():
            members = {field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            values[name] = group(**members)
        return command(**values)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    wrapper.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def numbers(flag: str, text: str, kind: type = float) -> list[Any]:
    """Parse a list such as "-0.5,0.5". Whole numbers may also come as ranges, such as "1-5" or "1..5"."""
    found: list[Any] = []
    try:
        for item in text.replace(",", " ").split():
            low, dash, high = item.replace("..", "-").partition("-")
            is_range = kind is int and dash and low
            if is_range:
                last = min(int(high), int(low) + _LONGEST_RANGE)
                found.extend(range(int(low), last + 1))
            else:
                found.append(kind(item))
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}.") from None
    return found


def one_number(flag: str, text: str, kind: type = float) -> Any:
    found = numbers(flag, text, kind)
    if len(found) != 1:
        raise InputError(f"{flag} takes one number, not {text!r}.")
    return found[0]
