"""What the words of a heading say about its column. Add another language's words here."""

import re
from enum import Enum

from hotset_core.derive import narrow

_WORD = re.compile(r"[A-Z]+(?![^\W\dA-Z_])|[A-Z]?[^\W\dA-Z_]+")


class Topic(Enum):
    """A kind of column, and the words that name it in headings."""

    MONEY = (
        "price msrp preis prix precio preço preco prezzo prijs pris cena cijena fiyat harga giá"
        " eur euro euros usd gbp цена ціна 价格 售价 価格 가격"
    )
    DISTANCE = (
        "km kms mileage milage miles odometer kilometer kilometers kilometre kilometres"
        " kilometerstand kilométrage kilometraje quilometragem chilometraggio przebieg пробег"
    )
    SCANDINAVIAN_DISTANCE = "miltal mätarställning matarstallning körsträcka korstracka"
    POWER = "power horsepower hp bhp ps kw moc leistung puissance potencia potência мощность"
    ID = "id uuid guid vin url ref reference phone"
    POSTAL_CODE = "zip zipcode postal postcode postalcode plz cep"
    TIME = "date time timestamp created updated listed posted seen"
    AD_TIME = "created updated listed posted posting published seen crawled scraped fetched sold"
    REGISTRATION = (
        "reg registration registered built manufacture manufactured production erstzulassung"
        " circulation immatricolazione matriculación rejestracji 上牌时间 上牌日期 年式"
    )

    def names(self, heading: str) -> bool:
        """Whether one of this topic's words is in the heading, as "id" is in "dealerId"."""
        own = self.value.split()
        return any(word.lower() in own for word in _WORD.findall(narrow(heading)))


def kind_named_by(heading: str) -> str | None:
    """What a heading says that its numbers measure, in the terms of `units.kind_of`."""
    topics = (Topic.MONEY, Topic.POWER, Topic.DISTANCE)
    return next((topic.name.lower() for topic in topics if topic.names(heading)), None)
