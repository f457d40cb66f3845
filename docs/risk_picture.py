"""Make images/risk-page.png: the top of the page of `bctx risk`, for the example of risk.md.

    python docs/risk_picture.py

It needs Playwright, with its own Chromium or the system's.
"""

import contextlib
import io
import shutil
import tempfile
from pathlib import Path

from build import EXAMPLE, IMAGES, ROOT, run_example
from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH_PIXELS = 1040


def screenshot(page: Path) -> bytes:
    """The page from its top to the end of the backtest's first table."""
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.set_viewport_size({"width": WIDTH_PIXELS, "height": 800})
        tab.goto(page.resolve().as_uri())
        table = tab.locator("[data-name=risk_1_step]").bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH_PIXELS, "height": table["y"] + table["height"]}
        return tab.screenshot(full_page=True, clip=top)


def main() -> None:
    example = EXAMPLE.search((ROOT / "docs" / "risk.md").read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_example("python", example["code"], {})
        run_example("sh", "bctx risk shares.csv --positions book.csv --report book.html", {})
        picture = Image.open(io.BytesIO(screenshot(Path("book.html"))))
    picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(IMAGES / "risk-page.png", optimize=True)


if __name__ == "__main__":
    main()
