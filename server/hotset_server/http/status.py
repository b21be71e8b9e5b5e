"""The status page, and the figures that it polls for."""

import asyncio
import time
from base64 import b64encode
from collections import deque
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path

from hotset_server.engine.admin import Admin
from hotset_server.http import documents
from hotset_server.http.exchange import Endpoint, Exchange, Response, route
from hotset_server.transport.context import ServerContext
from hotset_server.transport.traffic import LATENCY_BOUNDS

_SAMPLE_SECONDS = 2
_SAMPLES = 450
_SAMPLED = ("uptime_seconds", "hits", "misses", "shadow_lru_misses", "rss_bytes", "resident_bytes")
_MAX_MODELS = 200
_RANKING_SHARE = 0.02
"""Ranking a large cache is slow, and open pages may spend this share of the server's time on it."""


class Status:
    """Serves the status page and `/status.json`, and samples the figures for its charts."""

    def __init__(self, server_context: ServerContext) -> None:
        self._server_context = server_context
        self._admin = Admin(server_context.engine)
        self._html, self._policy = _assemble_page()
        self._history: deque[dict[str, object]] = deque(maxlen=_SAMPLES)
        self._models: list[dict[str, object]] = []
        self._rank_again_at = 0.0

    def routes(self) -> list[Endpoint]:
        return [
            route("StatusPage", "GET /", self.show, urgent=True),
            route("Status", r"GET /status\.json", self.figures, urgent=True),
        ]

    def page(self, status: int) -> Response:
        """It holds no figures, so it is also the body of a 401, and then asks for a token."""
        headers = {"Content-Security-Policy": self._policy, "Cache-Control": "no-store"}
        return Response(self._html.encode(), "text/html; charset=utf-8", status, headers)

    async def show(self, _: Exchange) -> Response:
        return self.page(200)

    async def figures(self, _: Exchange) -> Response:
        stats, server_context = self._admin.stats(), self._server_context
        state = (
            "draining"
            if server_context.admission.draining
            else "serving"
            if server_context.ready
            else "warming"
        )
        return documents.reply(
            asdict(stats)
            | self._calls()
            | {
                "state": state,
                "latency_bounds": LATENCY_BOUNDS,
                "load_errors": [error._asdict() for error in stats.load_errors],
                "models": self._best_models(),
                "history": list(self._history),
            }
        )

    async def keep_history(self) -> None:
        """So that a page opens on the last quarter of an hour, and not on an empty chart."""
        while True:
            stats = self._admin.stats()
            sample = {name: round(getattr(stats, name), 2) for name in _SAMPLED}
            self._history.append(sample | self._calls())
            await asyncio.sleep(_SAMPLE_SECONDS)

    def _calls(self) -> dict[str, object]:
        """Totals since the start, over the calls that price rows."""
        calls, failures, buckets = self._server_context.traffic.pricing_totals()
        return {"calls": calls, "failed_calls": failures, "latency_buckets": buckets}

    def _best_models(self) -> list[dict[str, object]]:
        if (started := time.monotonic()) >= self._rank_again_at:
            self._models = [
                model._asdict() | {"worth": documents.finite(model.worth)}
                for model in self._admin.residents()[:_MAX_MODELS]
            ]
            self._rank_again_at = started + (time.monotonic() - started) / _RANKING_SHARE
        return self._models


def _assemble_page() -> tuple[str, str]:
    """One document, and a policy under which nothing but its own style and script can run."""
    html, style, script = (
        Path(__file__).with_name("page").joinpath(f"status.{suffix}").read_text("utf-8")
        for suffix in ("html", "css", "js")
    )
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f"<script>{script}</script>")
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    return html, policy


def _digest(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"
