"""front.html in headless Chromium, found on the PATH or named by CHROMIUM."""

import os
import shutil

import numpy as np
import pytest

from mojax._cli.outputs import write_all
from tests.plot.fronts import HOSTILE, made_up

pytestmark = pytest.mark.browser
FIGURE = "document.querySelector('.js-plotly-plot')"
FLAGS = "--disable-quic --disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture
def opened(tmp_path):
    from playwright.sync_api import sync_playwright

    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "install Chromium, or set CHROMIUM to its path"
    problems = []
    with sync_playwright() as playwright:
        flags = [*FLAGS.split(), "--enable-unsafe-swiftshader"]
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        page = browser.new_context(offline=True).new_page()
        page.on("pageerror", problems.append)
        page.on(
            "request", lambda request: request.url.startswith("http") and problems.append(request)
        )

        def open_page(solution):
            write_all(tmp_path, solution, HOSTILE[0])
            page.goto((tmp_path / "front.html").as_uri())
            page.wait_for_selector(".main-svg")
            return page

        yield open_page
        page.screenshot(path=tmp_path / "page.png")
        assert page.evaluate("window.ran") is None and page.title() == HOSTILE[0]
        browser.close()
    assert problems == []


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=8)
    page.mouse.up()


def test_hovering_shows_the_point_and_names_stay_text(opened):
    front = made_up(2, HOSTILE)
    page = opened(front)
    assert [page.text_content(f".{axis}title") for axis in "xy"] == HOSTILE[:2]
    box = page.locator(".scatterlayer .trace").last.locator(".point").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    text = page.wait_for_selector(".hovertext").text_content()
    assert text.startswith("point 3PRECISION") and f"{HOSTILE[1]} = {front.fun[3, 1]:.6g}" in text
    assert f"x[0] = {front.x[3, 0]:.6g}" in text


def test_three_objectives_turn(opened):
    page = opened(made_up(3, HOSTILE))
    eye = f"Object.values({FIGURE}._fullLayout.scene._scene.getCamera().eye)"
    page.wait_for_selector("canvas")
    before = page.evaluate(eye)
    drag(page, (600, 350), (750, 380))
    page.wait_for_timeout(300)
    assert not np.allclose(page.evaluate(eye), before, atol=0.1)


def test_parallel_coordinates_can_be_brushed(opened):
    page = opened(made_up(5, [*HOSTILE, "d", "e"]))
    assert page.locator(".axis-title").all_text_contents() == [
        *HOSTILE,
        "d",
        "e",
        "converged",
        "point",
    ]
    box = page.locator(".axis-brush .background").nth(3).bounding_box()
    x, top = box["x"] + box["width"] / 2, box["y"]
    drag(page, (x, top + 0.2 * box["height"]), (x, top + 0.6 * box["height"]))
    low, high = page.wait_for_function(
        f"{FIGURE}.data[0].dimensions[3].constraintrange"
    ).json_value()
    assert 0 < low < high < 1
