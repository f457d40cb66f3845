"""Run the examples of the manual, and write their output and pictures into it.

    python docs/build.py                 every page
    python docs/build.py docs/forest.md  the pages named

An example is a `python` block, or the lines of an `sh` block that start with `bctx`. A page's examples run in order and
share their variables. They run in a temporary folder that holds the files of `write_example_files`.

- If a `text` block comes directly after an example, it is filled with what the example printed, warnings included.
- Each link to `images/NAME.png` between an example and the next one is given a figure that the example drew, in order.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
import types
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd
from arch.data import sp500
from PIL import Image

from bctx_fast import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IMAGES = ROOT / "docs" / "images"

# About as many characters as GitHub shows in a code block without scrolling.
COLUMNS = 110
DOTS_PER_INCH = 90

EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n*```text\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.MULTILINE,
)
PICTURE = re.compile(r"!\[[^\]]*\]\((?:docs/)?images/([^)]+\.png)\)")
# `bctx reproduce` needs the authors' data, which the project does not ship.
COMMAND = re.compile(r"^bctx (?!reproduce)(.*)$", re.MULTILINE)


def write_example_files() -> None:
    """Write the files that the examples read into the current folder.

    prices.csv has the S&P 500's Date, Open, High, Low, Close and Volume from 1999-01-04 to 2018-12-14. new.csv has the
    days from 2018-12-10 to 2018-12-31, so it overlaps prices.csv by five rows. scores.csv is a table of made-up scores.
    """
    prices = sp500.load().drop(columns="Adj Close").round(2)
    prices.loc[:"2018-12-14"].to_csv("prices.csv")
    prices.loc["2018-12-10":].to_csv("new.csv")
    scores = pd.DataFrame({"series": ["a", "b", "c"], "ours": [3.5, 2, 4], "theirs": [1, 2.5, 3]})
    scores.to_csv("scores.csv", index=False)


def print_warning(message: Warning | str, category: type[Warning], *where: object) -> None:
    print(f"{category.__name__}: {message}")


def run_example(language: str, code: str, variables: dict[str, object]) -> str:
    """Run one example, and return what it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed), warnings.catch_warnings():
        warnings.showwarning = print_warning
        if language == "python":
            exec(code, variables)
        else:
            for command in COMMAND.findall(code.replace("\\\n", " ")):
                if cli.run(shlex.split(command, comments=True)) != 0:
                    raise RuntimeError(f"bctx {command} failed:\n{printed.getvalue()}")
    lines = printed.getvalue().strip("\n").splitlines()
    return "".join(line.rstrip() + "\n" for line in lines)


def save_pictures(names: list[str], folder: Path) -> None:
    """Save the open figures under `names`, with a palette of 256 colours to keep the files small."""
    numbers = plt.get_fignums()
    if len(numbers) < len(names):
        raise RuntimeError(f"The page shows {names} after an example that drew {len(numbers)} figures.")
    for number, name in zip(numbers, names, strict=False):
        full_colour = io.BytesIO()
        plt.figure(number).savefig(full_colour, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
        Image.open(full_colour).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(folder / name)
    plt.close("all")


def run_page(text: str, images: Path) -> str:
    """Run a page's examples, save their pictures in `images`, and return the page with fresh outputs."""
    # A class that an example defines must belong to an importable module, or it cannot be saved or pickled.
    module = sys.modules["example"] = types.ModuleType("example")

    def refresh(example: re.Match[str]) -> str:
        output = run_example(example["language"], example["code"], vars(module))
        following = EXAMPLE.search(text, example.end())
        prose_end = following.start() if following else len(text)
        save_pictures(PICTURE.findall(text, example.end(), prose_end), images)
        if example["output"] is None:
            return example[0]
        return text[example.start() : example.start("output")] + output + "```\n"

    plt.close("all")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, COLUMNS=str(COLUMNS)),
        pd.option_context("display.width", COLUMNS, "display.max_columns", None),
    ):
        write_example_files()
        return EXAMPLE.sub(refresh, text)


def main(names: list[str]) -> None:
    plt.switch_backend("Agg")
    IMAGES.mkdir(exist_ok=True)
    pages = [Path(name) for name in names] or PAGES
    for page in pages:
        print(page.name, flush=True)
        text = page.read_text(encoding="utf-8")
        page.write_text(run_page(text, IMAGES), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
