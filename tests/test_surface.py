"""The public surface: what a release had still binds, and all of it is typed and documented."""

import inspect
import json
import re
from collections.abc import Mapping
from typing import Any

import pytest

import bctx_fast as bx
from tests.conftest import ROOT
from tests.surface import results, surface

REFERENCE = (ROOT / "docs" / "reference.md").read_text()


@pytest.mark.parametrize(
    "record", sorted((ROOT / "tests" / "fixtures").glob("surface-*.json")), ids=lambda file: file.stem
)
def test_released_signatures_and_flags_still_bind(record):
    now = surface()
    for name, then in json.loads(record.read_text()).items():
        assert name in now
        if not isinstance(then, list):
            assert now[name] == then, name
            continue
        positional = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in then), name
        assert all(default for p, kind, default in now[name] if [p, kind, default] not in then), name


def members(holder):
    return [
        name
        for name in dir(holder)
        if (name[0] != "_" and name not in dir(tuple) + dir(Mapping))
        or (name == "index" and not isinstance(holder, tuple) and hasattr(holder, name))
    ]


def test_every_public_member_has_a_type_and_a_docstring():
    for holder in (*results().values(), bx.BCTAR()):
        for name in members(holder):
            member = inspect.getattr_static(holder, name)
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            if inspect.isfunction(function):
                assert function.__doc__, name
                assert inspect.signature(function).return_annotation not in (Any, "Any", inspect.Signature.empty), name
    assert all(getattr(bx, name).__doc__ for name in bx.__all__)


def test_the_reference_and_the_package_name_the_same_things():
    sections = dict(re.findall(r"^##+ (.*)\n((?:(?!^#).*\n)*)", REFERENCE, re.MULTILINE))
    assert [name for name in bx.__all__ if not re.search(rf"`(bx\.)?{name}\b", REFERENCE)] == []
    assert [name for name in re.findall(r"\bbx\.(\w+)", REFERENCE) if name not in bx.__all__] == []
    holders = {}
    for holder in results().values():
        holders.setdefault(next(title for title in sections if f"`{type(holder).__name__}`" in title), []).append(
            holder
        )
    for title, own in holders.items():
        listed = {
            name
            for line in re.findall(r"^- (`.*?`):", sections[title], re.MULTILINE)
            for name in re.findall(r"`(\w+)", re.sub(r"\(.*?\)", "", line))
        }
        assert listed == {name for holder in own for name in members(holder)}, title
