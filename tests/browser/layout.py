"""The layout of reports in real browsers. `make browser` runs it; its name keeps it out of the other tests.

Each engine is Playwright's own build if that is installed, or else the system's Chromium. Any other is skipped.
With BCTX_SCREENSHOTS set to a folder, a picture of each page is left there.
"""

import base64
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import bctx_fast as bx
from bctx_fast.evaluation.book.report import book_report
from bctx_fast.evaluation.book.risk import BookRisk, RiskRequest
from tests import panels
from tests.pages import dated, prices_of

BASE = bx.baselines
LONG_NAME = "Consolidated_Amalgamated_Holdings_plc_ordinary_shares_adjusted_close <b>$x$"
# Widths in CSS pixels. That of print is A4 inside margins of 15 mm.
VIEWS = {"laptop": (1280, "screen"), "tablet": (768, "screen"), "phone": (390, "screen"), "print": (680, "print")}
LEAST_TEXT_PIXELS = 9
# The system's own builds that Playwright can drive. It needs its own Firefox and WebKit.
SYSTEM_BUILDS = {"chromium": ("chromium", "chromium-browser", "google-chrome"), "firefox": (), "webkit": ()}

# Whatever passes the screen's edge, or is hidden in a box that scrolls with no cue before it.
OVERFLOWS = """() => {
    const faults = [];
    const root = document.documentElement;
    if (root.scrollWidth > root.clientWidth) faults.push("the page");
    for (const box of document.querySelectorAll(".table, .picture, pre, th, td")) {
        const cue = box.previousElementSibling;
        const hasCue = cue && cue.matches(".cue") && cue.offsetHeight > 0;
        if (box.scrollWidth > box.clientWidth + 1 && !hasCue) faults.push(box.textContent.slice(0, 80));
    }
    return faults;
}"""
CHARTS = """() => [...document.querySelectorAll("figure img")].map(
    image => [image.alt, image.currentSrc, image.clientWidth, image.naturalWidth])"""
# In an SVG that is shown at its width on the page: text that is small, is cut, or lies on other text.
TEXT_FAULTS = """([source, width, least]) => {
    document.body.innerHTML = source.slice(source.indexOf("<svg"));
    const svg = document.querySelector("svg");
    svg.style.cssText = `width: ${width}px; height: auto`;
    const frame = svg.getBoundingClientRect();
    const scale = frame.width / svg.viewBox.baseVal.width;
    const texts = [...svg.querySelectorAll("text")];
    const faults = texts.length ? [] : ["no text"];
    texts.forEach((text, place) => {
        const box = text.getBoundingClientRect();
        if (parseFloat(getComputedStyle(text).fontSize) * scale < least) faults.push(`small: ${text.textContent}`);
        const passes = Math.max(
            frame.left - box.left, box.right - frame.right, frame.top - box.top, box.bottom - frame.bottom);
        if (passes > 2) faults.push(`cut: ${text.textContent}`);
        for (const other of texts.slice(0, place)) {
            const second = other.getBoundingClientRect();
            const across = Math.min(box.right, second.right) - Math.max(box.left, second.left);
            const down = Math.min(box.bottom, second.bottom) - Math.max(box.top, second.top);
            if (across > 1 && down > 4) faults.push(`${text.textContent} on ${other.textContent}`);
        }
    });
    return faults;
}"""


def shares(count):
    return pd.DataFrame({f"{LONG_NAME} {seed}": prices_of(bx.simulate("arch_b", 900, seed)) for seed in range(count)})


def eleven_models():
    decays = np.linspace(0.89, 0.98, 10).round(2)
    models = {f"exponentially weighted variance, with a decay of {decay}": BASE.EWMA(decay) for decay in decays}
    return models | {LONG_NAME: bx.BCTVolatility()}


def risk():
    options = {"transform": "logreturn", "calibrate": True, "horizon": 10, "every": 2, "paths": 200}
    return bx.backtest(bx.BCTVolatility(), shares(1).iloc[:, 0], -500, **options).summary()


def hourly():
    hours = pd.date_range("2024-01-01", periods=1500, freq="h")
    load = 1e6 * (5 + np.sin(2 * np.pi * hours.hour / 24) + bx.simulate("sim1", 1500, 0))
    return bx.backtest(bx.BCTForest(), pd.Series(load, hours), -480, horizon=24, every=12, paths=200).summary()


def symbols():
    moves = np.array(["down sharply", "unchanged", "up sharply"])[
        np.digitize(bx.simulate("sim1", 2000, 0), [-0.3, 0.3])
    ]
    return bx.backtest(bx.BCT(3), dated(moves)).summary()


def race():
    return bx.race(eleven_models(), shares(1).iloc[:, 0], -300, transform="logreturn").summary()


def ranks():
    return bx.race(eleven_models(), shares(4), -100, transform="logreturn").summary()


def many():
    prices = shares(4)
    prices.iloc[:-20, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of 4 series failed"):
        return bx.backtest(bx.BCTVolatility(), prices, -400, transform="logreturn").summary()


def book_of(prices):
    amounts = dict(zip(prices, np.random.default_rng(0).normal(3e5, 1e6, prices.shape[1]).round(-3), strict=True))
    fit = bx.Joint().fit(prices, transform="logreturn")
    return book_report(fit, BookRisk.of(fit, amounts, RiskRequest(paths=1000)), True, {})


def small_book():
    return book_of(shares(3))


def large_book():
    return book_of(100 * np.exp(panels.returns(60, 500).cumsum()))


REPORTS = [risk, hourly, symbols, race, ranks, many, small_book, large_book]


@pytest.fixture(scope="module", params=REPORTS, ids=lambda make: make.__name__)
def file(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("pages") / f"{request.param.__name__}.html"
    request.param().write_page(path)
    return path


@pytest.fixture(scope="session")
def playwright():
    with sync_playwright() as started:
        yield started


@pytest.fixture(scope="session", params=SYSTEM_BUILDS)
def browser(request, playwright):
    engine = getattr(playwright, request.param)
    candidates = [engine.executable_path, *SYSTEM_BUILDS[request.param]]
    found = next(filter(None, map(shutil.which, candidates)), None)
    if found is None:
        pytest.skip(f"No {request.param} is installed. Run: playwright install {request.param}")
    launched = engine.launch(executable_path=found)
    yield launched
    launched.close()


@pytest.mark.parametrize("view", VIEWS)
def test_a_page_fits_and_is_legible(browser, file, view):
    width, media = VIEWS[view]
    tab = browser.new_page(viewport={"width": width, "height": 800})
    errors = []
    requests = []
    tab.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    tab.on("pageerror", lambda error: errors.append(str(error)))
    tab.on("request", lambda request: requests.append(request.url))
    tab.emulate_media(media=media)
    tab.goto(file.as_uri())
    if folder := os.environ.get("BCTX_SCREENSHOTS"):
        tab.screenshot(path=Path(folder, f"{file.stem}-{view}-{browser.browser_type.name}.png"), full_page=True)

    assert tab.evaluate(OVERFLOWS) == []
    assert errors == []
    assert [url for url in requests if not url.startswith("data:") and url != file.as_uri()] == []
    charts = tab.evaluate(CHARTS)
    assert charts
    tab.goto("about:blank")
    for caption, source, shown_width, natural_width in charts:
        svg = base64.b64decode(source.partition(",")[2]).decode()
        assert natural_width > 0, caption
        assert tab.evaluate(TEXT_FAULTS, [svg, shown_width, LEAST_TEXT_PIXELS]) == [], caption
    tab.close()
