"""A web service that values a car, and says why.

python examples/valuation_service.py 127.0.0.1:50051 8000
curl -G 127.0.0.1:8000 -d make=calvane -d model=tarn -d year=2020 -d mileage=42000 \\
    -d fuel=Petrol -d gearbox=Manual -d engine_size=1.6
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from hotset import Client, HotsetError, InvalidArgumentError, NotFoundError

# One client serves every thread. It retries a busy or restarting server within its timeout.
client = Client(sys.argv[1], timeout=10)


def valuation(car: dict[str, str]) -> dict[str, object]:
    segment = "/".join(car.get(column, "").replace("/", "%2F") for column in ("make", "model"))
    price = client.predict(segment, car, explain=True)
    return {
        "price": round(price.value),
        "likely": [price.low, price.high],
        "reasons": {name: round(amount) for name, amount in price.contributions.items()},
        # These are still priced, so tell the user which answers to check.
        "check": [*price.unseen, *price.out_of_range, *price.missing],
        "release": price.release,
    }


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        car = dict(parse_qsl(urlsplit(self.path).query, keep_blank_values=True))
        try:
            status, reply = 200, valuation(car)
        except (InvalidArgumentError, NotFoundError) as error:
            status, reply = 400, {"error": str(error)}
        except HotsetError as error:
            status, reply = 503, {"error": str(error)}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


with ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Handler) as service:
    print(f"http://127.0.0.1:{service.server_port}/", flush=True)
    service.serve_forever()
