import re

import pytest

from hotset import DataLossError
from tests.browser import CHROMIUM, Browser
from tests.models import file_of, flip_a_byte, store_of
from tests.servers import eventually
from tests.web import WebServer

MARKUP = ["<script>", "<img src=x onerror=document.title='taken'>"]
DAMAGED = "<b>broken"
TOKEN = "s3cret"


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_signs_in_stays_live_and_keeps_text_as_text(tmp_path, monkeypatch):
    store_of(tmp_path, dict.fromkeys([*MARKUP, DAMAGED, "later"], 1))
    flip_a_byte(file_of(tmp_path, DAMAGED))
    monkeypatch.setenv("HOTSET_TOKEN", TOKEN)
    with WebServer(tmp_path, memory_limit="200MiB") as server, Browser() as browser:

        def shows(text):
            return eventually(lambda: text in browser.text(), 60)

        for key in MARKUP * 2:
            server.client.predict(key, {"x": 1})
        with pytest.raises(DataLossError):
            server.client.predict(DAMAGED, {"x": 1})

        browser.send("Page.navigate", url=server.url)
        assert shows("needs a bearer token")
        assert "Resident models" not in browser.text()
        browser.type_line("guess")
        assert shows("the token is wrong")
        browser.type_line(TOKEN)
        assert shows("of a 200 MiB limit")
        for expected in (*MARKUP, DAMAGED, "checksum", "40.0%", "LRU would have", "2 in memory"):
            assert expected in browser.text()
        for expected in ("release 1", "5 calls, 1 failed, 4 rows", "the same as under LRU"):
            assert expected in browser.text()
        assert re.search(r"Since the start: [\d.]+ [µm]?s and [\d.]+ [µm]?s", browser.text())
        # Of ten calls, two took up to 1 s, six from 1 s to 4 s, and two took longer.
        percentiles = "[0.1, 0.5, 0.99].map(p => percentile(p, [1, 4], %s, %s))"
        totals = {"latency_buckets": [5, 6, 2]}, {"latency_buckets": [3, 0, 0]}
        assert browser.evaluate(percentiles % totals) == [0.5, 2.5, 4]
        assert browser.evaluate("document.querySelectorAll('td *').length") == 0
        assert browser.evaluate("document.title") == "Hotset"
        assert (
            browser.evaluate("getComputedStyle(document.querySelector('main')).display") == "grid"
        )

        server.client.predict("later", {"x": 1})
        assert shows("3 in memory")
        store_of(tmp_path, {"newer": 1})
        assert shows("release 2")
        assert browser.evaluate("document.querySelector('#hit-chart .lru').getAttribute('d')")
        assert server.stop() == 0
        assert shows("unreachable")

        urls = {sent["request"]["url"] for sent in browser.seen("Network.requestWillBeSent")}
        assert urls - {"data:,"} == {server.url, server.url + "status.json"}
        assert not browser.seen("Runtime.exceptionThrown")
        assert {seen["entry"]["source"] for seen in browser.seen("Log.entryAdded")} <= {"network"}
        assert TOKEN not in server.log
