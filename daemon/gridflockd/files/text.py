"""Bytes to text, in whichever encoding they were saved."""

import codecs
import re

from gridflockd.files.reading import Reading, quoted

# The little-endian mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_WESTERN = "cp1252"
_CODE_PAGES = [
    _WESTERN,
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"),
    *("gb18030", "big5", "cp932", "cp949"),
]
_SAMPLE_BYTES = 65_536
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WIDE_LETTER = re.compile("[\x80-\ud7ff]")
_FENCE = re.compile(r"\A\s*?```[^\n]*(\n.*)```\s*\Z", re.DOTALL)


def decode(data: bytes, encoding: str | None, reading: Reading) -> str:
    """The text with plain line ends, and without a byte-order mark or a Markdown code fence."""
    text = _decode(data, encoding, reading).lstrip("\ufeff")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\0", "").removesuffix("\x1a")
    fenced = _FENCE.match(text)
    return fenced[1] if fenced else text


def _decode(data: bytes, encoding: str | None, reading: Reading) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if stated := marked or _unmarked_utf16(data):
        return _decode_as(data, stated, reading)
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    if not strays:
        reading.note("text in UTF-8")
        return text
    if encoding:
        return _decode_as(data, encoding, reading)
    if len(_WIDE_LETTER.findall(text)) > 2 * strays or data.startswith(codecs.BOM_UTF8):
        reading.note(f"text in UTF-8, with stray bytes taken as {_WESTERN}")
        return _STRAY_BYTE.sub(_western_letter, text)
    guess = _guess_code_page(data, reading)
    reading.note(f"text in {guess} by the look of it; if names come out wrong, give --encoding")
    return data.decode(guess, "replace")


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:200]
    for zeros, name in ((head[1::2], "UTF-16-LE"), (head[::2], "UTF-16-BE")):
        if zeros.count(0) > 0.8 * len(zeros):
            return name
    return None


def _decode_as(data: bytes, encoding: str, reading: Reading) -> str:
    try:
        text = data.decode(encoding)
    except LookupError:
        raise reading.error(f"--encoding {quoted(encoding)} is not a known encoding") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise reading.error(f"this is not {encoding} text", row) from None
    reading.note(f"text in {encoding}")
    return text


def _western_letter(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode(_WESTERN, "replace")


def _guess_code_page(data: bytes, reading: Reading) -> str:
    """Judge by the fields that are not ASCII: the digits around them would drown the evidence."""
    from charset_normalizer import from_bytes

    fields = dict.fromkeys(part for part in re.split(rb"[\r\n,;\t]", data) if not part.isascii())
    sample = b" ".join(fields)[:_SAMPLE_BYTES].rsplit(b" ", len(data) > _SAMPLE_BYTES)[0]
    if _looks_western(sample):
        return _WESTERN
    best = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5).best()
    if best is None:
        raise reading.error("this is no text in a common encoding; name it with --encoding")
    return best.encoding


def _looks_western(sample: bytes) -> bool:
    """Western text has few accents among plain letters, too few for statistics to work on."""
    text = sample.decode(_WESTERN, "replace")
    runs = re.findall(r"[^\x00-\x7f]+", text)
    return all(
        len(run) <= 2 and re.fullmatch(r"[À-ÿ€£°§µ²\xa0\u2013-\u201e]+", run) for run in runs
    )
