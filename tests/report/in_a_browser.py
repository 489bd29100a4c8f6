"""The HTML report in Chromium, at the widths of a desktop and a phone: `make browser`.

It leaves the pages and their screenshots in build/report.
"""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import pfqn
from pfqn import examples
from pfqn.cli import main

FOLDER = Path(__file__).parents[2] / "build" / "report"
MARKUP = [
    '<img src=x onerror="window.ran=1">',
    "</td></table><script>window.ran=1</script>",
    "a&amp;b_with_a_very_long_name_that_has_no_space_in_it_at_all_<b>bold</b>",
]
THREE = pfqn.cyclic([1, 2, 3], 2, 4, "BAS", names=MARKUP).with_values({"name": MARKUP[1]})
LONG_LINE = pfqn.tandem([1 + k % 7 / 10 for k in range(100)], 3, 0.6, "BAS")
CASES = {
    "three": (THREE, ["solve"]),
    "star": (pfqn.central_server([60, *range(1, 100)], 9, 20, "RS-RD"), ["solve"]),
    "long-line": (LONG_LINE, ["solve", "--method", "simulation", "--precision", "0.1"]),
    "allocation": (pfqn.loads(examples.text("line")), ["allocate", "--places", "6"]),
}
# The elements that reach past the window, but for those in a part that scrolls by itself.
OUTSIDE = """() => [...document.body.querySelectorAll('*')]
    .filter(own => !own.parentElement.closest('.wide'))
    .filter(own => own.getBoundingClientRect().right > document.documentElement.clientWidth + 1)
    .map(own => own.outerHTML.slice(0, 80))"""
# Each part of the first bars, as its share of the bar's width on the screen.
SHARES = """bars => [...bars.querySelectorAll('.bar')].map(bar => [...bar.children].map(
    own => own.getBoundingClientRect().width / bar.getBoundingClientRect().width))"""


@pytest.fixture(scope="module")
def browser():
    path = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    )
    assert path, "Install Chromium, or name it in CHROMIUM."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    network, (command, *flags) = CASES[request.param]
    FOLDER.mkdir(parents=True, exist_ok=True)
    model, report = (FOLDER / f"{request.param}.{suffix}" for suffix in ("toml", "html"))
    pfqn.save(network, model)
    assert main([command, str(model), *flags, "--report", str(report)]) == 0
    return network, report


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_loads_nothing_fits_the_window_and_keeps_names_as_text(browser, case, width):
    network, report = case
    page, requests = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    page.screenshot(path=report.with_name(f"{report.stem}-{width}.png"), full_page=True)
    assert requests == [report.as_uri()]
    assert page.evaluate("window.ran") is None
    assert page.locator("script, img, b").count() == 0
    assert page.evaluate(OUTSIDE) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".all tbody td:first-child").all_inner_texts() == list(network.stations)
    assert page.locator("svg .station").count() == len(network.stations)
    bars = page.locator(".bars").first
    assert bars.locator(".bar").first.bounding_box()["width"] > width / 3
    shares = bars.evaluate(SHARES)
    assert [sum(own) for own in shares] == pytest.approx([1] * len(shares), abs=0.01)
    whole = page.locator("h2:text('The whole system') + .wide")
    assert whole.evaluate("own => own.scrollWidth <= own.clientWidth") or network is LONG_LINE
    if network is THREE:
        blocked = [own.blocked for own in pfqn.solve(network).stations.values()]
        assert [own[1] for own in shares] == pytest.approx(blocked, abs=0.01)
    page.close()
