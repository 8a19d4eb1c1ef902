import io
import shutil

import numpy as np
import pytest
from PIL import Image

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if not program:
        pytest.skip(f"none of {', '.join(BROWSERS)} is on PATH")
    with api.sync_playwright() as playwright:
        started = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        yield started
        started.close()


@pytest.fixture
def page(browser, survey):
    """The survey's report. A test fails if the page complains, or asks for anything."""
    page, address, troubles = browser.new_page(), (survey.out / "report.html").as_uri(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda trouble: troubles.append(trouble))
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    yield page
    page.close()
    assert troubles == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


def brightness(element):
    return np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("L")).mean()


def test_the_keyboard_moves_the_slider_and_the_picture_follows(page):
    pair, slider = page.locator(".compare").first, page.get_by_role("slider").first
    slider.press("End")
    before = brightness(pair)
    slider.press("Home")
    assert brightness(pair) > 1.08 * before
    slider.press("ArrowRight")
    assert slider.get_attribute("aria-valuetext") == "1% before, 99% after"


def test_the_divide_goes_where_the_pointer_is(page):
    pair = page.locator(".compare").first
    box = pair.bounding_box()
    pair.click(position={"x": 0.8 * box["width"], "y": 40})
    divide = pair.locator("i").bounding_box()["x"] - box["x"]
    assert divide / box["width"] == pytest.approx(0.8, abs=0.015)


def test_the_table_sorts_and_a_group_opens_and_closes(page):
    def image_counts():
        return page.locator("td[data-label=Images]").all_inner_texts()

    heading = page.get_by_role("button", name="Images")
    heading.click()
    assert image_counts() == ["1", "8", "12"]
    heading.click()
    assert image_counts() == ["12", "8", "1"]
    group = page.locator("#group-table tbody").first
    for is_open in False, True:
        group.locator("summary").click()
        assert group.locator(".chart").first.is_visible() == is_open


def test_copying_takes_the_whole_override(page):
    override = page.locator(".override").first
    override.get_by_role("button").click()
    text = page.evaluate("getSelection().toString()")
    assert text.startswith("- {") and text.strip().endswith("}}")


def test_it_fits_a_phone_and_follows_dark_mode(page):
    page.set_viewport_size({"width": 320, "height": 600})
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    light = brightness(page)
    page.emulate_media(color_scheme="dark")
    assert light > 200 and brightness(page) < 60
