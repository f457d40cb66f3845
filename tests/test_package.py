"""The docs' examples, the installed package, and the public surface."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.cli import run
from tests.conftest import ROOT
from tests.examples import python_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """The files that the docs' examples suppose."""
    monkeypatch.chdir(tmp_path)
    close = 100 * np.exp(bx.simulate("arch_b", 700, seed=0).cumsum() / 50)
    prices = pd.DataFrame(
        {"Open": close * 1.001, "Close": close}, pd.bdate_range("2022-01-03", periods=700, name="Date")
    )
    prices[:690].to_csv("prices.csv")
    prices[685:].to_csv("new.csv")
    pd.DataFrame({"series": list("abc"), "ours": [3.5, 2, 4], "theirs": [1, 2.5, 3]}).to_csv("scores.csv", index=False)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text() or "\nbctx " in page.read_text()],
    ids=lambda page: page.name,
)
def test_examples_run(page, readers_folder):
    exec(python_blocks(page), vars(sys.modules.setdefault("example", type(sys)("example"))))
    for line in re.findall(r"^bctx (?!reproduce)(.*)$", page.read_text(), re.MULTILINE):
        assert run(shlex.split(line, comments=True)) == 0, line


def test_links_between_pages_lead_somewhere():
    for page in (*PAGES, ROOT / "CONTRIBUTING.md"):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options).stdout


def test_a_second_process_compiles_nothing_and_needs_no_pandas():
    code = "import sys, bctx_fast as bx; bx.BCTAR().fit(bx.simulate('sim1')).map_tree(); print('pandas' in sys.modules)"
    python(code)
    printed = python(code, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded" in printed and "data saved" not in printed and printed.endswith("False\n")


def test_the_wheel_runs_the_demo_where_no_cache_can_be_written(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "bctx_fast", source / "bctx_fast", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert "bctx_fast/py.typed" in wheel.namelist()
        wheel.extractall(site)
    # Permissions do not stop root, but a file in the place of each cache folder stops everyone.
    for package in site.glob("**/__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(site / "bctx_fast" / "py.typed")
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
        "NUMBA_CACHE_DIR": "",
    }
    printed = python("import bctx_fast.cli as c; print(c.__file__); c.run(['demo'])", cwd=tmp_path, env=environment)
    assert printed.startswith(str(site)) and "Kupiec" in printed


def test_after_bctx_compile_a_new_process_compiles_nothing(capsys):
    assert run(["compile"]) == 0 and "in the cache" in capsys.readouterr().out
    code = (
        "import bctx_fast as bx; y = bx.simulate('sim1', 70_000, 1);"
        "[m.fit(y).update(0.1).forecast(5).interval() for m in (bx.BCTAR(), bx.BCTVolatility(), bx.BCTForest())]"
    )
    assert "data saved" not in python(code, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"})


def test_the_first_use_of_statsmodels_shows_none_of_its_warnings():
    code = (
        "import sys, bctx_fast as bx; sys.stderr = sys.stdout;"
        "bx.backtest(bx.baselines.ARIMA(), bx.simulate('sim1', 60, seed=0), -2)"
    )
    assert "Warning" not in python(code)
