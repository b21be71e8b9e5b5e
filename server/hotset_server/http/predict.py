"""`POST /v1/predict`: one row as plain JSON, for curl and for callers with no client."""

from hotset_core.batch import Value
from hotset_core.errors import InvalidArgumentError, quoted, suggestion
from hotset_protos.limits import MAX_FEATURES
from hotset_server.engine import Engine
from hotset_server.http import documents
from hotset_server.http.documents import finite, member
from hotset_server.http.exchange import Endpoint, Exchange, Response, route
from hotset_server.open_inference.elements import as_float
from hotset_server.transport.limits import check_limit

_MEMBERS = ("segment", "features", "fallback", "release", "explain")


class PredictRoutes:
    """The handler for `POST /v1/predict`."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def routes(self) -> list[Endpoint]:
        return [route("Predict", "POST /v1/predict", self.predict)]

    async def predict(self, exchange: Exchange) -> Response:
        row = documents.read_object(await exchange.body(documents.reading_cost))
        for name in row:
            if name not in _MEMBERS:
                hint = suggestion(name, _MEMBERS) or '; features go inside "features"'
                raise InvalidArgumentError(f"the body has an unknown member {quoted(name)}{hint}")
        segment, sent = member(row, "segment", str), member(row, "features", dict)
        check_limit(len(sent), MAX_FEATURES, "features")
        answer = await self._engine.predict(
            segment,
            {name: _value(name, value) for name, value in sent.items()},
            fallback=member(row, "fallback", bool, True),
            release=documents.release(row),
            explain=member(row, "explain", bool, False),
        )
        reply = {
            "prediction": answer.value,
            "low": finite(answer.low),
            "high": finite(answer.high),
            "model": answer.model_version.key,
            "version": answer.model_version.version,
            "release": answer.release,
            "fallback": answer.fallback,
            **answer.warnings._asdict(),
        }
        if answer.explanation:
            reply |= answer.explanation._asdict()
        return documents.reply(reply)


def _value(name: str, value: object) -> Value:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float):
        return as_float(value)
    raise InvalidArgumentError(f"feature {quoted(name)} must be a number, text or null")
