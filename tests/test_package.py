"""The docs' examples, the installed package, and the public surface."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from bctx_fast.cli import run
from docs import build
from tests.conftest import ROOT

PAGES_WITH_EXAMPLES = [page for page in build.PAGES if build.EXAMPLE.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run_and_draw_the_pictures_of_their_page(page, tmp_path):
    text = page.read_text()
    refreshed = build.run_page(text, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == set(build.PICTURE.findall(text))
    assert "```text\n```" not in text, "an output block is empty: run `make docs`"
    assert "```text\n```" not in refreshed, "an example with an output block printed nothing"


def test_the_build_replaces_only_the_output_that_directly_follows_an_example(tmp_path):
    page = "```python\nx = 6\n```\n\nProse.\n\n```text\nkept\n```\n\n"
    page += "```python\nprint(7 * x)\n```\n\n```text\nstale\n```\n"
    assert build.run_page(page, tmp_path) == page.replace("stale", "42")


def test_the_build_stops_at_a_command_that_fails(tmp_path):
    with pytest.raises(RuntimeError, match=r"absent\.csv"):
        build.run_page("```sh\nbctx fit absent.csv\n```\n", tmp_path)


def anchors(page):
    """The names that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in (*build.PAGES, ROOT / "CONTRIBUTING.md", ROOT / "profiling" / "README.md"):
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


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
    code = """
import numpy as np
import bctx_fast as bx

y = bx.simulate("sim1", 110_000, 1)
for model in (bx.BCTAR(), bx.BCTAR(0), bx.BCTVolatility(), bx.BCTForest()):
    model.fit(y[:70_000]).update(0.1).forecast(5).interval()
with_gaps = np.where(y > 1, np.nan, y)
bx.BCTAR().fit(with_gaps)
bx.BCTForest().fit(with_gaps[:2000]).forecast(5).interval()
bx.BCTForest(base=bx.BCTAR(1)).fit(y[:2000]).forecast(5).interval()
bx.BCTForest(base=bx.BCT()).fit(np.digitize(y[:2000], [0])).forecast(5).to_frame()
"""
    assert "data saved" not in python(code, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"})


def test_the_first_use_of_statsmodels_shows_none_of_its_warnings():
    code = (
        "import sys, bctx_fast as bx; sys.stderr = sys.stdout;"
        "bx.backtest(bx.baselines.ARIMA(), bx.simulate('sim1', 60, seed=0), -2)"
    )
    assert "Warning" not in python(code)
