"""The usual wordings of column headers, and how well a header fits a field."""

import re
from dataclasses import dataclass

from gridflockd.files.units import DURATION_WORDS, UNIT_WORDS, Quantity, unit_in, words

ZONE_WORDS = frozenset({"utc", "gmt", "cet", "cest", "eet", "eest", "wet", "west", "bst"})

_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_AREA_CODE = re.compile(r"(?:se|no|dk)[1-5]")
_PHRASES = re.compile(r"\b(plug|plugged|check|time) (in|out)\b")
_WHEN = "date time datetime timestamp stamp at of on local iso unix epoch ms datum zeit uhrzeit "
_WHEN += "zeitpunkt tid dato heure de d tijd fecha hora data ora di aika"
_CHARGE = "session charge charging transaction ev car vehicle lade"


@dataclass(frozen=True)
class Field:
    """One thing that a file may hold.

    A header fits if it has a word from one of the `ranks` (best first), and no word that is not
    in the ranks, the `fillers` or a unit. Words joined by `+` must come together.
    """

    name: str
    ranks: tuple[str, ...]
    fillers: str = ""
    quantities: tuple[Quantity, ...] = ()
    unit_as: str = ""  # the field whose `--unit` it shares

    @property
    def short_name(self) -> str:
        """The name without its unit, as `--unit` takes it."""
        return self.unit_as or re.sub(r"(_g)?(_per)?_kwh?$", "", self.name)

    def misfit(self, header: str) -> int | None:
        """0 for the field's own name, more for a looser wording, None for no match."""
        if words(header) == words(self.name):
            return 0
        text = _PHRASES.sub(r"\1\2", " ".join(words(_BRACKETS.sub(" ", header))))
        found = {word for word in text.split() if not _AREA_CODE.fullmatch(word)} - ZONE_WORDS
        unit = unit_in(header, self.quantities[0] if self.quantities else None)
        if unit and unit.quantity not in self.quantities:
            return None
        if self.quantities:
            found -= DURATION_WORDS if "duration" in self.quantities else UNIT_WORDS
            # `kWh` alone heads an energy. It is a price's unit only beside a word for price.
            alone = unit_in(header) if "price" in self.quantities else unit
            found |= {"<unit>"} if alone and alone.quantity in self.quantities else set()
        known = " ".join((*self.ranks, self.fillers, "<unit>")).replace("+", " ").split()
        if found.issubset(known):
            for place, rank in enumerate(self.ranks, start=1):
                if any(found.issuperset(choice.split("+")) for choice in rank.split()):
                    return place
        return None


_START = "start started starts starttime startdate begin beginning from beginn startzeit "
_START += "startdatum von ab debut fra starttid inicio ladebeginn ladestart "
_START += "inizio starttijd begintijd startdato starttidspunkt anfang alku"
_END = "end ended ends endtime enddate stop stopped stoptime finish finished to until till ende "
_END += "endzeit enddatum bis fin til slutt sluttid eind einde ladeende "
_END += "fine eindtijd slut sluttdato slutdatum sluttidspunkt loppu"

ID = Field(
    "id",
    (
        "session sessionid transaction event ladevorgang sitzung",
        "vehicle car ev device fahrzeug plate kennzeichen",
        "id identifier",
        "name",
    ),
    "no nr number charge charging ref reference pk",
)
ARRIVAL = Field(
    "arrival",
    (
        "arrival arrive arrived arrives plugin pluggedin connect connected connection checkin "
        "timein ankunft ankomst arrivee aankomst",
        _START,
    ),
    f"{_WHEN} {_CHARGE}",
)
DEPARTURE = Field(
    "departure",
    (
        "departure depart departed departs leave leaves plugout pluggedout unplug unplugged "
        "disconnect disconnected disconnection checkout timeout deadline abfahrt avreise vertrek",
        _END,
    ),
    f"{_WHEN} {_CHARGE}",
)
CREATED = Field("created", ("created erstellt",), f"{_WHEN} {_CHARGE}")
DATE = Field("date", ("date datum dato day",), f"{_CHARGE} delivery settlement local")
DURATION = Field(
    "duration",
    ("stay dwell parking plugin connection connected standzeit", "duration dauer duree varighet"),
    "total session time",
    ("duration",),
)
ENERGY = Field(
    "energy_kwh",
    (
        "energy energie energi energia energiemenge lademenge consumption consumed verbrauch "
        "forbruk verbruik forbrukning forbrug consommation consumo usage delivered "
        "charged needed required requested <unit>",
    ),
    f"{_CHARGE} total el electricity amount volume used demand need in added supplied geladene l",
    ("energy",),
)
_METER = "meter value reading register zahlerstand zaehlerstand compteur index meterstand <unit>"


def _meter_field(name: str, moments: str, compounds: str) -> Field:
    pairs = [f"{moment}+{word}" for moment in moments.split() for word in _METER.split()]
    return Field(name, (" ".join(pairs), compounds), "energy at de bei", ("energy",), "energy")


METER_START = _meter_field(
    "meter_start",
    "start begin initial first before anfang beginn debut",
    "meterstart startvalue anfangszahlerstand startzahlerstand beginstand",
)
METER_STOP = _meter_field(
    "meter_stop",
    "stop end final last after ende eind fin",
    "meterstop stopvalue endzahlerstand eindstand",
)
POWER = Field(
    "power_kw",
    (
        "max+power maximum+power rated rating nominal max+<unit> nennleistung",
        "power leistung ladeleistung effekt puissance vermogen potencia <unit>",
    ),
    f"{_CHARGE} charger rate in maximale",
    ("power",),
)
MIN_POWER = Field(
    "min_power_kw",
    ("min minimum minimal mindestleistung",),
    f"{_CHARGE} power leistung rate in",
    ("power",),
)
_STATED = "requested stated declared expected estimated planned desired"
STATED_DEPARTURE = Field(
    "stated_departure",
    (" ".join(f"{a}+{b}" for a in _STATED.split() for b in ("departure", "end", "plugout")),),
    f"{_WHEN} user inputs",
)
STATED_ENERGY = Field(
    "stated_energy_kwh", (_STATED,), f"{_CHARGE} energy in user inputs", ("energy",)
)
DRIVER = Field(
    "driver",
    (
        "driver user userid fahrer benutzer nutzer bruker",
        "customer member",
        "tag idtag rfid card token kennung",
    ),
    "id no nr number name pk",
)
SITE = Field("site", ("site", "garage depot circuit standort", "location"), "id name")
PHASES = Field("phases", ("phases phase phasen faser fase",))
PRIORITY = Field("priority", ("priority prioritat",))

_SPAN = "interval period valid delivery slot"
START = Field(
    "start",
    (
        _START,
        "mtu timestamp datetime time zeit zeitstempel uhrzeit zeitraum tid interval period",
        "hour hours stunde unix",
    ),
    f"{_WHEN} {_SPAN} seconds",
)
END = Field("end", (_END,), f"{_WHEN} {_SPAN}")
ENDING = Field("end", ("ending he",), f"{_WHEN} {_SPAN} hour")
PERIOD = Field("settlement_period", ("settlement+period settlementperiod sp",))
UNIT = Field(
    "unit", ("unit units uom einheit enhet enhed unite eenheid",), "of measure measurement"
)
TIMEZONE = Field(
    "timezone",
    ("timezone zone tz offset zeitzone tidssone tijdzone fuseau",),
    "time utc horaire 1 2",
)
FACTOR = Field(
    "factor",
    ("multiplier multiplikator factor faktor scale scaling wandlerfaktor ratio",),
    "meter unit value energy reading billing ct",
)
EXPONENT = Field("factor", ("power+ten power+10 exponent scaler",), "of multiplier value")
DIRECTION = Field(
    "direction",
    ("direction richtung energierichtung retning riktning richting sens", "flow type mode"),
    "energy power session transaction of",
)
AREA = Field(
    "area",
    ("area pricearea region bidding bzn gebotszone prisomrade elomrade",),
    "price delivery market zone code name id",
)
CURRENCY = Field("currency", ("currency wahrung valuta devise",), "code")
SERIES = Field("series", ())
PRICE = Field(
    "price_per_kwh",
    ("price prices preis pris prix prijs precio strompreis spotpreis marketprice tariff rate "
     "spotmarktpreis spotpris elpris borsenpreis hinta cena prezzo",
     "cost value <unit>"),
    "day ahead dayahead spot market energy electricity unit import total inc incl vat in agile",
    ("price",),
)  # fmt: skip
DEMAND = Field(
    "demand_kw",
    ("demand load nd last lastgang", "power leistung consumption verbrauch forbruk value <unit>"),
    "base site building other total actual net national grid mean average in energy",
    ("power", "energy"),
)
CARBON = Field(
    "carbon_g_per_kwh",
    ("carbon intensity emissions emission", "value <unit>"),
    "actual factor grid direct in",
    ("carbon",),
)


def names_only_an_end(header: str) -> bool:
    """As `Timestamp (end of interval)` does, but not `Time (from - end)` or `Time (set to UTC)`."""
    found = set(words(header))
    says_end = END.misfit(header) is not None or found & {"end", "ending", "ende", "fin", "slutt"}
    return bool(says_end) and found.isdisjoint(_START.split())


SESSION_FIELDS = (
    *(ID, ARRIVAL, DEPARTURE, DATE, DURATION, ENERGY, METER_START, METER_STOP),
    *(POWER, MIN_POWER, SITE, PRIORITY),
)
SERIES_FIELDS = (START, END, ENDING, DATE, PERIOD, UNIT)
_OTHER_FIELDS = (
    STATED_DEPARTURE,
    STATED_ENERGY,
    DRIVER,
    PHASES,
    TIMEZONE,
    SERIES,
    FACTOR,
    DIRECTION,
    PRICE,
    DEMAND,
    CARBON,
)
FIELD_NAMES = tuple(
    dict.fromkeys(field.name for field in (*SESSION_FIELDS, *SERIES_FIELDS, *_OTHER_FIELDS))
)
