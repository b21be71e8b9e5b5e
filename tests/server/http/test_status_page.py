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
        assert browser.evaluate("document.querySelectorAll('td *').length") == 0
        assert browser.evaluate("document.title") == "Hotset"
        assert (
            browser.evaluate("getComputedStyle(document.querySelector('main')).display") == "grid"
        )

        server.client.predict("later", {"x": 1})
        assert shows("3 in memory")
        assert browser.evaluate("document.querySelector('#hit-chart .lru').getAttribute('d')")
        assert server.stop() == 0
        assert shows("unreachable")

        urls = {sent["request"]["url"] for sent in browser.seen("Network.requestWillBeSent")}
        assert urls - {"data:,"} == {server.url, server.url + "status.json"}
        assert not browser.seen("Runtime.exceptionThrown")
        assert {seen["entry"]["source"] for seen in browser.seen("Log.entryAdded")} <= {"network"}
        assert TOKEN not in server.log
