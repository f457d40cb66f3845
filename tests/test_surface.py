"""The public surface: what a release had still binds, and all of it is typed and documented."""

import inspect
import json
import re
from collections.abc import Mapping
from typing import Any

import pytest
import typer

import bctx_fast as bx
from bctx_fast.cli import app
from tests.conftest import ROOT
from tests.surface import parameters, results, surface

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


@pytest.mark.parametrize(
    ("name", "defaults"),
    [
        ("Naive", {}),
        ("SeasonalNaive", {"period": None}),
        ("HistoricalSimulation", {"window": "250"}),
        ("EWMA", {"decay": "0.94"}),
        ("HAR", {"lags": "(1, 5, 22)"}),
        ("GARCH", {"p": "1", "o": "0", "q": "1", "dist": "'normal'", "mean": "'zero'", "vol": "'GARCH'"}),
        ("ARIMA", {"order": "None"}),
        # The default of release 0.2.0 is 1, which leaves ETS without a season in a race against AutoBCTAR.
        ("ETS", {"period": "None"}),
    ],
)
def test_the_baselines_keep_their_signatures(name, defaults):
    """The record of release 0.2.0 has no baselines. Defaults are given by their repr, and None means required."""
    now = parameters(getattr(bx.baselines, name))
    assert now[: len(defaults)] == [[each, "POSITIONAL_OR_KEYWORD", default] for each, default in defaults.items()]
    assert ["reestimate_every", "KEYWORD_ONLY", "None"] in now


def members(holder):
    return [
        name
        for name in dir(holder)
        if (name[0] != "_" and name not in dir(tuple) + dir(Mapping))
        or (name in ("count", "index") and not isinstance(holder, tuple | str) and hasattr(holder, name))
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


def sections():
    """Each heading of the reference that names result types, with its text and one result of each type."""
    texts = dict(re.findall(r"^##+ (.*)\n((?:(?!^#).*\n)*)", REFERENCE, re.MULTILINE))
    holders = {}
    for holder in results().values():
        title = next(title for title in texts if f"`{type(holder).__name__}`" in title)
        holders.setdefault(title, []).append(holder)
    return [(title, texts[title], own) for title, own in holders.items()]


def entries(text):
    """The members that a section lists, each with the arguments that it shows, or "" if it shows none."""
    heads = re.findall(r"^- (`.*?`):", text, re.MULTILINE)
    return dict(re.findall(r"`(\w+)(\(.*?\))?`", " ".join(heads)))


def written_signature(function):
    """A signature as the reference writes it: no annotations, and double quotes."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(inspect.Signature(bare)).replace("'", '"')


def test_the_reference_and_the_package_name_the_same_things():
    assert [name for name in bx.__all__ if not re.search(rf"`(bx\.)?{name}\b", REFERENCE)] == []
    assert [name for name in re.findall(r"\bbx\.(\w+)", REFERENCE) if name not in bx.__all__] == []
    for title, text, holders in sections():
        assert set(entries(text)) == {name for holder in holders for name in members(holder)}, title


def test_the_reference_gives_the_true_signatures():
    for title, text, holders in sections():
        for name, arguments in entries(text).items():
            if arguments not in ("", "(...)"):
                method = next(getattr(holder, name) for holder in holders if hasattr(holder, name))
                assert arguments == written_signature(method), f"{title}: {name}"
    on_one_line = " ".join(REFERENCE.split())
    for name in bx.__all__:
        if inspect.isfunction(getattr(bx, name)):
            assert name + written_signature(getattr(bx, name)) in on_one_line


def test_the_page_of_commands_names_every_flag():
    page = (ROOT / "docs" / "commands.md").read_text()
    named = set(re.findall(r"--[a-z-]+", page))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.param_type_name == "option":
                assert named & {*option.opts, *option.secondary_opts}, f"bctx {name} {option.opts[0]}"
