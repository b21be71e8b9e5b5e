import polars as pl
import pytest

from hotset_offline.training.page import render_page
from tests.browser import CHROMIUM, Browser
from tests.offline.training.ads import ads
from tests.offline.training.runs import run
from tests.servers import eventually

MARKUP = "<img src=x onerror=document.title='taken'>"


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_sorts_its_segments_and_keeps_text_as_text(tmp_path):
    frame = ads({"a/one": 150, "a/two": 200}, noise={"a/one": 0.3}).with_columns(
        pl.col("model").replace("one", "<script>"),
        pl.col("colour").replace("Red", MARKUP),
        pl.lit(1).alias("</table>$x"),
    )
    frame = frame.rename({"mileage": "<b>miles"})
    run(tmp_path, frame, segment_by=["model"])
    held = run(tmp_path, frame.with_columns(pl.col("price") * 100), segment_by=["model"])
    (tmp_path / "page.html").write_text(render_page(held, 30), "utf-8")

    with Browser() as browser:

        def order(click=None):
            if click is not None:
                browser.evaluate(f"document.querySelectorAll('th button')[{click}].click()")
            return browser.evaluate("[...segments.tBodies[0].rows].map(r => r.cells[0].innerText)")

        browser.send("Page.navigate", url=(tmp_path / "page.html").as_uri())
        assert eventually(lambda: browser.evaluate("typeof headings") == "object", 60)
        for expected in (
            "Release 2: held",
            held.release.held[0].message,
            "release 1",
            "column </table>$x",
            "<b>miles",
            MARKUP,
        ):
            assert expected in browser.text()
        assert order() == ["<script>", "*", "two"]
        assert order(click=1) == ["*", "two", "<script>"]
        assert order(click=1) == ["<script>", "two", "*"]
        assert browser.evaluate("document.querySelectorAll('script, img, b').length") == 1
        points = browser.evaluate("document.querySelectorAll('.cloud circle').length")
        assert points == held.rows_held_out
        assert len(browser.seen("Network.requestWillBeSent")) == 1
        assert not browser.seen("Log.entryAdded") + browser.seen("Runtime.exceptionThrown")
