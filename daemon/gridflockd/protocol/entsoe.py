"""The XML documents of ENTSO-E's transparency platform, as entries of a feed."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from gridflockd.control.base.inputs import shown
from gridflockd.control.base.times import parse_time
from gridflockd.protocol.feed_shapes import Entry, FeedError

MAX_XML_DEPTH = 16
MAX_XML_ELEMENTS = 2_000_000

_RESOLUTION = re.compile(r"PT([1-9]\d{0,3})([MH])")
_LABELS = {
    "area": ("in_Domain.mRID", "outBiddingZone_Domain.mRID"),
    "currency": ("currency_Unit.name",),
    "unit": ("price_Measure_Unit.name", "quantity_Measure_Unit.name"),
    "contract": ("contract_MarketAgreement.type",),
    "sequence": ("classificationSequence_AttributeInstanceComponent.position",),
}


def read_entsoe(xml: bytes | str) -> list[Entry]:
    root = _parse(xml)
    if root.tag == "Acknowledgement_MarketDocument":
        raise FeedError(f"payload: ENTSO-E sent no values: {shown(_text(root, 'Reason/text'))}")
    if root.find("TimeSeries") is None:
        raise FeedError("payload: this XML is not an ENTSO-E document with a TimeSeries")
    return [
        entry
        for series in root.iterfind("TimeSeries")
        for labels, repeats in [(_labels(series), _text(series, "curveType") != "A01")]
        for period in series.iterfind("Period")
        for entry in _points(period, labels, repeats=repeats)
    ]


def _labels(series: Element) -> Entry:
    labels = {
        name: text for name, tags in _LABELS.items() for tag in tags if (text := _text(series, tag))
    }
    return labels | ({"unit": "MW"} if labels.get("unit") == "MAW" else {})


def _points(period: Element, labels: Entry, *, repeats: bool) -> Iterator[Entry]:
    """Except in a curve of fixed blocks, a position that is left out repeats the one before."""
    resolution = _RESOLUTION.fullmatch(_text(period, "resolution"))
    if resolution is None:
        raise FeedError("Period.resolution: must be in minutes or hours, such as PT15M")
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    try:
        start_s, end_s = (parse_time(_text(period, f"timeInterval/{e}")) for e in ("start", "end"))
    except ValueError as error:
        raise FeedError(f"Period.timeInterval: {error}") from None
    values = {}
    for point in period.iterfind("Point"):
        position = _text(point, "position")
        if not re.fullmatch(r"[1-9]\d{0,8}", position):
            raise FeedError("Point.position: must be a whole number from 1")
        moment_s = start_s + (int(position) - 1) * step_s
        if moment_s >= end_s:
            raise FeedError(f"Point.position: {position} is beyond the end of its Period")
        values[moment_s] = _text(point, "price.amount") or _text(point, "quantity")
    starts = sorted(values)
    for moment_s, next_s in zip(starts, [*starts[1:], end_s], strict=False):
        until_s = next_s if repeats else moment_s + step_s
        times = {"start": moment_s, "end": until_s, "resolution": resolution[0]}
        yield labels | times | {"value": values[moment_s]}


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _parse(xml: bytes | str) -> Element:
    """A tree without namespaces. With no DOCTYPE there are no entities to expand or to fetch."""
    builder, parser = TreeBuilder(), expat.ParserCreate(namespace_separator=" ")
    depth = count = 0

    def start(name: str, _attributes: object) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > MAX_XML_DEPTH:
            raise FeedError(f"payload: XML nested more than {MAX_XML_DEPTH} deep")
        if count > MAX_XML_ELEMENTS:
            raise FeedError(f"payload: XML with more than {MAX_XML_ELEMENTS:,} elements")
        builder.start(name.rpartition(" ")[2], {})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name.rpartition(" ")[2])

    def doctype(*_declaration: object) -> None:
        raise FeedError("payload: XML with a DOCTYPE is not accepted")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, doctype
    try:
        parser.Parse(xml, True)
    except FeedError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise FeedError(f"payload: is not valid XML ({shown(str(error))})") from None
    return builder.close()
