import pytest

pytestmark = pytest.mark.slow

NAMES = ["<b>bold</b>", "</script><img src=x onerror=alert(1)>", "=1+1", "a &amp; b", "%{y}", "<!--"]
OVERCHARGE = {
    "cells.soc_pct": [85, 92, 85, 85, 85, 85],
    "steps": [
        {"do": "charge", "c_rate": 1.2, "minutes": 10, "until": {"fault": "any"}},
        {"do": "rest", "seconds": 60},
    ],
}
BUS = {
    "board": "pico-168s",
    "set": {},
    "tick_ms": 30_000,
    "estimate_s": 30,
    "cells.soc_pct": 50,
    "cells.soc_spread_pct": 3,
    "steps": [{"do": "rest", "minutes": 15}],
}


@pytest.fixture
def show(browser):
    """Open a page, and fail on any error, dialog or request."""
    page = browser.new_page(viewport={"width": 1200, "height": 900})
    page.set_default_timeout(120_000)
    trouble = []
    page.on("pageerror", trouble.append)
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))

    def show(path):
        page.on(
            "request", lambda sent: sent.url.startswith((path.as_uri(), "data:")) or trouble.append(sent.url)
        )
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]")
        return page

    yield show
    page.close()
    assert trouble == []


def x_range(page, key):
    return page.locator(f"[data-figure={key}]").evaluate("plot => plot.layout.xaxis.range")


def test_six_cells_show_a_line_each_with_their_names_as_text_and_zoom_together(show, report_of):
    page = show(report_of(OVERCHARGE | {"pack.cell_names": NAMES}, name="<i>run.ubms"))
    assert page.locator("h1").inner_text() == "<i>run.ubms"
    titles = [f"{number}: {name}" for number, name in enumerate(NAMES, 1)]
    assert page.locator(".cells td:first-child").all_inner_texts() == titles
    legend = page.locator("[data-figure=voltage-spread] .legendtext").all_text_contents()
    assert [text[:14] for text in legend] == [title[:14] for title in titles]
    assert page.locator("img, i").count() == 0
    assert page.locator("[data-figure=voltage-spread] .scatterlayer .js-line").count() == 6

    assert "cell_overvoltage tripped: cell 2" in page.locator(".incident summary").first.inner_text()
    assert "limit" in page.locator(".incident .plot").first.text_content()

    whole = x_range(page, "current")
    area = page.locator("[data-figure=voltage] .nsewdrag")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    middle = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + box["width"] / 4, middle)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, middle, steps=4)
    page.mouse.up()
    page.wait_for_function("() => document.querySelector('[data-figure=current]').layout.xaxis.range[0] > 0")
    assert x_range(page, "current") == pytest.approx([whole[1] / 4, whole[1] / 2], rel=0.02)
    page.locator("[data-figure=soc] [data-title^=Reset]").dispatch_event("click")
    page.wait_for_function("() => document.querySelector('[data-figure=current]').layout.xaxis.range[0] == 0")
    assert x_range(page, "voltage") == whole


def test_168_cells_show_as_maps_with_room_for_each_and_a_table_that_sorts(show, report_of):
    page = show(report_of(BUS | {"cells.odd": [{"cell": 77, "soc_pct": 44}]}))
    for key in ("voltage-spread", "soc-spread", "bleed"):
        assert page.locator(f"[data-figure={key}] .hm image").bounding_box()["height"] >= 2 * 168
    assert page.locator("[data-figure=voltage] .legendtext").count() == 3
    assert page.evaluate("document.documentElement.scrollWidth") <= 1200
    assert page.locator(".cells tbody tr").count() == 168
    page.get_by_text("SoC, %").click()
    assert page.locator(".cells td").first.inner_text() == "cell 77"


def test_a_folded_fault_is_drawn_when_it_is_opened(show, report_of):
    hiccup = [
        {"do": "inject", "defect": "silent_current_sensor"},
        {"do": "rest", "seconds": 1},
        {"do": "mend", "defect": "silent_current_sensor"},
        {"do": "rest", "seconds": 10},
    ]
    page = show(report_of({"steps": [{"do": "repeat", "times": 6, "steps": hiccup}]}))
    last = page.locator(".incident").last
    assert last.locator("svg").count() == 0
    last.locator("summary").click()
    last.locator(".js-line").first.wait_for(state="attached")
