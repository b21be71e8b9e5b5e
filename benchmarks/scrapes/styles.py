"""Public ads, rewritten in the manner of each country's listing sites.

The prices, years, mileages and models are real. The wording is generated, and so are power, torque
and junk. Each style turns one ad into its raw cells, and the facts that a person who cleaned those
cells by hand would recover: make and model even from a title, and nothing that the cells lost.
"""

# ruff: noqa: RUF001

from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from types import SimpleNamespace as Ad

Cells = dict[str, object]
Writer = Callable[[Ad, Random], tuple[Cells, Cells]]


@dataclass(frozen=True)
class Style:
    """One kind of scrape. `write` gives an ad's raw cells and its facts, both with "price"."""

    write: Writer
    source: str
    segment_by: str
    encoding: str
    delimiter: str


STYLES: dict[str, Style] = {}


def style(
    source: str, segment_by: str, encoding: str = "utf-8", delimiter: str = ","
) -> Callable[[Writer], Writer]:
    def register(write: Writer) -> Writer:
        STYLES[write.__name__] = Style(write, source, segment_by, encoding, delimiter)
        return write

    return register


def facts(ad: Ad, names: str, **changed: object) -> Cells:
    return {name: getattr(ad, name) for name in names.split()} | changed


def grouped(number: float, mark: str) -> str:
    return f"{number:,.0f}".replace(",", mark)


def comma(number: float) -> str:
    return f"{number:g}".replace(".", ",")


def power(ad: Ad) -> int:
    return round(40 + 55 * float(ad.litres))


def lakh(price: float, spelling: str) -> tuple[str, float]:
    """The price as South Asian sites write it, and what that rounds it to."""
    if price < 1e5:
        return f"{price:,.0f}", price
    word, size = ("Crore", 1e7) if price >= 1e7 else (spelling, 1e5)
    return f"{price / size:.2f} {word}", round(price / size, 2) * size


@style("uk", "name:1,name:2")
def india(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    text, price = lakh(ad.price * 100, "Lakh")
    lost = random.random() < 0.03
    raw = {
        "name": f"{ad.make} {ad.model} {ad.litres} {random.choice(['LXI', 'VDI', 'ZXI Plus'])}",
        "year": ad.year,
        "price": f"Rs. {text}",
        "km_driven": f"{ad.km:,} Kms",
        "fuel": ad.fuel,
        "transmission": ad.gearbox,
        "mileage": f"{ad.mpg * 0.354:.1f} {'km/kg' if random.random() < 0.01 else 'kmpl'}",
        "engine": f"{ad.litres * 1000:.0f} CC",
        "max_power": "null bhp" if lost else f"{power(ad)} bhp",
        "torque": f"{power(ad) * 2}Nm@ {random.choice(['2000', '1750-2750', '4,000'])}rpm",
    }
    return raw, facts(ad, "make model year km fuel gearbox mpg litres", price=price)


@style("uk", "company")
def india_classifieds(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    lost, asks = random.random() < 0.08, random.random() < 0.04
    junk = "".join(random.choices("aeilnorst ", k=4))
    raw = {
        "name": f"{ad.make} {ad.model} {ad.gearbox}",
        "company": ad.make,
        "year": junk if lost else ad.year,
        "price": "Ask For Price" if asks else f"{ad.price * 30:,.0f}",
        "kms_driven": f"{ad.km:,} kms",
        "fuel_type": ad.fuel,
    }
    changed = {"year": None if lost else ad.year, "price": None if asks else ad.price * 30}
    return raw, facts(ad, "make model km fuel gearbox", **changed)


@style("uk", "title:1")
def pakistan(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    text, price = lakh(ad.price * 350, "lacs")
    raw = {
        "title": f"{ad.make} {ad.model} {ad.year} for Sale",
        "city": random.choice(["Lahore", "Karachi", "Islamabad"]),
        "price": f"PKR {text}",
        "mileage": f"{ad.km:,} km",
        "specs": f"{ad.fuel} . {ad.litres * 1000:.0f} cc . {ad.gearbox}",
        "updated": f"Updated {random.randint(2, 59)} minutes ago",
    }
    return raw, facts(ad, "make model year km fuel gearbox litres", price=price)


@style("uk", "marka,model", "cp1250", ";")
def poland(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    raw = {
        "marka": ad.make,
        "model": ad.model,
        "price": f"{grouped(ad.price * 5, ' ')} zł",
        "rok": ad.year,
        "przebieg": f"{grouped(ad.km, ' ')} km",
        "pojemność": f"{grouped(ad.litres * 1000, ' ')} cm3",
        "moc": f"{power(ad)} KM",
        "paliwo": ad.fuel,
        "skrzynia": ad.gearbox,
        "dodano": f"{random.randint(1, 28)} {random.choice(['września', 'października'])} 2024",
    }
    return raw, facts(ad, "make model year km fuel gearbox litres", price=ad.price * 5)


@style("uk", "brand,model")
def germany(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    lost, month = random.random() < 0.1, random.randint(1, 12)
    raw = {
        "brand": ad.make,
        "model": ad.model,
        "price": f"€ {grouped(ad.price, '.')},-",
        "first": f"{month:02}/{ad.year}",
        "mileage": f"{grouped(ad.km, '.')} km",
        "power": f"{power(ad) * 0.7355:.0f} kW ({power(ad)} PS)",
        "consumption": "- (l/100 km)" if lost else f"{comma(round(282 / ad.mpg, 1))} l/100 km",
        "fuel": ad.fuel,
        "gear": ad.gearbox,
    }
    mpg = None if lost else round(282 / ad.mpg, 1)
    return raw, facts(ad, "make model year km fuel gearbox litres price", mpg=mpg)


@style("uk", "город", "cp1251", ";")
def russia(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    raw = {
        "заголовок": f"{ad.make} {ad.model}, {ad.year}",
        "город": random.choice(["Москва", "Казань", "Самара", "Пермь"]),
        "price": f"{grouped(ad.price * 100, ' ')} руб.",
        "пробег": f"{ad.km // 1000} тыс. км" if ad.km >= 1000 else f"{ad.km} км",
        "двигатель": f"{ad.litres} л / {power(ad)} л.с. / {ad.fuel}",
        "коробка": ad.gearbox,
    }
    km = ad.km // 1000 * 1000 or ad.km
    return raw, facts(ad, "make model year fuel gearbox litres", km=km, price=ad.price * 100)


@style("uk", "marca,modelo")
def brazil(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    raw = {
        "marca": ad.make.upper(),
        "modelo": ad.model.upper(),
        "versao": f"{ad.litres} {random.choice(['8V', '16V'])} {ad.fuel} 4P {ad.gearbox}".upper(),
        "ano": f"{ad.year}/{ad.year + random.randint(0, 1)}",
        "km": grouped(ad.km, "."),
        "price": f"R$ {grouped(ad.price * 7, '.')}",
        "anunciado": f"{random.randint(1, 28)} de março de 2024",
    }
    return raw, facts(ad, "make model year km fuel gearbox litres", price=ad.price * 7)


@style("uk", "marka,seri")
def turkey(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    low, ranged = (power(ad) - 1) // 25 * 25 + 1, random.random() < 0.3
    raw = {
        "marka": ad.make,
        "seri": ad.model,
        "yıl": ad.year,
        "kilometre": f"{grouped(ad.km, '.')} km",
        "motor gücü": f"{low} - {low + 24} HP" if ranged else f"{power(ad)} hp",
        "yakıt": ad.fuel,
        "vites": ad.gearbox,
        "ilan tarihi": f"{random.randint(1, 28)} {random.choice(['Mayıs', 'Haziran'])} 2025",
        "price": f"{grouped(ad.price * 50, '.')} TL",
    }
    hp = low + 12 if ranged else power(ad)
    return raw, facts(ad, "make model year km fuel gearbox", hp=hp, price=ad.price * 50)


@style("uk", "brand")
def australia(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    no_km, no_engine, asks = (random.random() < share for share in (0.03, 0.08, 0.01))
    raw = {
        "brand": ad.make,
        "title": f"{ad.year} {ad.make} {ad.model} {random.choice(['(4X4)', 'Sport', 'GX'])}",
        "engine": "-" if no_engine else f"{4 if ad.litres < 2.6 else 6} cyl, {ad.litres:g} L",
        "consumption": f"{282 / ad.mpg:.1f} L / 100 km",
        "kilometres": "- / -" if no_km else ad.km,
        "fuel": ad.fuel,
        "transmission": ad.gearbox,
        "doors": random.choice([" 4 Doors", " 5 Doors", " 7 Seats"]),
        "price": "POA" if asks else ad.price * 2,
    }
    changed = {
        "km": None if no_km else ad.km,
        "litres": None if no_engine else ad.litres,
        "mpg": round(282 / ad.mpg, 1),
        "price": None if asks else ad.price * 2,
    }
    return raw, facts(ad, "make model year fuel gearbox", **changed)


@style("uk", "标题:1", "gb18030")
def china(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    gearbox = {"Manual": "手动", "Automatic": "自动"}.get(ad.gearbox, "双离合")
    engine = f"{ad.litres}{'T' if ad.fuel == 'Diesel' else 'L'}"
    raw = {
        "标题": f"{ad.make} {ad.model} {ad.year}款 {gearbox} {random.choice(['豪华型', '舒适版'])}",
        "上牌时间": f"{ad.year}年{random.randint(1, 12)}月",
        "表显里程": f"{ad.km / 1e4:.2f}万公里",
        "排量": engine,
        "城市": random.choice(["北京", "上海", "广州", "成都"]),
        "price": f"{ad.price / 1000:.2f}万",
    }
    changed = {"turbo": engine[-1], "price": round(ad.price / 1000, 2) * 1e4}
    return raw, facts(ad, "make model year km gearbox litres", **changed)


@style("uk", "merek,model")
def indonesia(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    km, cc = ad.km // 5000 * 5000, int(ad.litres * 1000 - 1) // 500 * 500
    juta = round(ad.price / 50, 1)
    raw = {
        "merek": ad.make,
        "model": ad.model,
        "tahun": ad.year,
        "jarak": f"{grouped(km, '.')}-{grouped(km + 5000, '.')} km",
        "mesin": f">{grouped(cc, '.')} - {grouped(cc + 500, '.')} cc" if cc > 500 else "<1.000 cc",
        "bahan bakar": ad.fuel,
        "transmisi": ad.gearbox,
        "price": random.choice([f"Rp {comma(juta)} Juta", f"Rp {grouped(juta * 1e6, '.')}"]),
    }
    changed = {"km": km, "cc": max(cc, 500), "price": juta * 1e6}
    return raw, facts(ad, "make model year fuel gearbox", **changed)


@style("carscom", "manufacturer")
def us_classifieds(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    joke = random.choice([0, 1, 199, 1234567, 77777777]) if random.random() < 0.04 else None
    number = random.randrange(7 * 10**9, 8 * 10**9)
    raw = {
        "id": number,
        "url": f"https://example.com/cto/{number}.html",
        "price": ad.price if joke is None else joke,
        "year": f"{ad.year}.0",
        "manufacturer": ad.make,
        "model": ad.trim.lower().partition(" ")[2],
        "odometer": ad.miles,
        "drive": ad.drive,
        "fuel": ad.fuel,
        "description": f"Asking ${ad.price}. " + "Runs great, call today. " * random.randint(9, 20),
        "posting_date": f"2021-04-{random.randint(10, 30)}T12:31:18-0500",
    }
    price = ad.price if joke is None else None
    return raw, facts(ad, "make model trim year miles drive fuel", price=price)


@style("carscom", "fuel")
def us_dealers(ad: Ad, random: Random) -> tuple[Cells, Cells]:
    raw = {
        "title": f"{ad.year} {ad.trim}",
        "status": ad.stock,
        "mileage": "Not available" if ad.miles is None else f"{ad.miles:,.0f} mi.",
        "drivetrain": ad.drive,
        "fuel": ad.fuel,
        "transmission": ad.gearbox,
        "rating": f"({random.randint(2, 2000):,} reviews)",
        "monthly": f"${ad.price * 0.0189:,.0f}",
        "price": f"${ad.price:,.0f}",
    }
    return raw, facts(ad, "make model trim year miles stock drive fuel gearbox price")
