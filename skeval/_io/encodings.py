"""Turn a text file's bytes into UTF-8."""

import codecs
import re

from charset_normalizer import from_bytes

from skeval._io.reading import Reading
from skeval.exceptions import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{n}" for n in (*range(1250, 1258), 874, 932, 949, 950)] + ["gbk"]
# A cell, or a part of one, with a byte that is not ASCII.
_FOREIGN = re.compile(
    rb'(?<![^,;\t"\r\n])[^,;\t"\r\n\x80-\xff]*[\x80-\xff][^,;\t"\r\n]*'
)
_MAX_EXAMPLES = 500
_ACCENTED = "À-ÖØ-öø-ÿŒœ"
# Other scripts, read as cp1252, give runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    f"[{_ACCENTED}]{{3}}|(?<![A-Za-z])[{_ACCENTED}]{{2}}(?![A-Za-z])"
    "|[A-Za-z][²³½][A-Za-z]|[A-Za-z][¼¾¹¥]|[¼¾¹¥][A-Za-z]|[ÂÃ][^\\x00-\\x7f]"
    f"|[^\\x00-\\x7f{_ACCENTED}\xa0€£§©®°±²³µ«»ºª¿¡…¼½¾¹¥¢™•·÷‰†"
    "\u00b4\u00d7\u2013\u2014\u2018\u2019\u201c\u201d\u201e]"
)
# The text must look this much more like a language in one code page than in the next.
_COHERENCE_MARGIN = 0.2


def _line_of(data: bytes, position: int) -> int:
    return len(data[: position + 1].splitlines())


def _decode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).removeprefix("\ufeff").encode()
    except (LookupError, TypeError):
        raise InputError(
            f"encoding must be a name such as 'cp1252'; got {encoding!r}."
        ) from None
    except UnicodeError as error:
        line = _line_of(data, getattr(error, "start", 0))
        raise InputError(
            f"Line {line} is not valid {encoding}. Pass the right encoding=."
        ) from None


def _marked(data: bytes) -> str | None:
    """Name the wide encoding that a byte-order mark, or zero bytes, give away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:200]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _is_western(sample: bytes) -> bool:
    return not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace"))


def _code_page(data: bytes, first_bad: int, reading: Reading) -> str:
    """Name the Windows code page, if the text makes sense in only one."""
    line = _line_of(data, first_bad)
    as_utf8 = data.decode(errors="replace")
    invalid = as_utf8.count("\ufffd")
    valid = len(as_utf8) - len(as_utf8.encode("ascii", errors="ignore")) - invalid
    cells = list(dict.fromkeys(_FOREIGN.findall(data)))[:_MAX_EXAMPLES]
    sample = b" ".join(cells)
    if valid < invalid and _is_western(sample):
        candidates, certain = ["cp1252"], True
    else:
        matches = list(from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5))
        matches.sort(key=lambda match: -match.coherence)
        scores = [match.coherence for match in matches] + [0.0, 0.0]
        candidates = [match.encoding for match in matches]
        certain = valid < invalid and scores[0] - scores[1] >= _COHERENCE_MARGIN
    readings = [
        f"{name!r} gives {cells[0].decode(name, errors='replace')[:40]!r}"
        for name in candidates
    ]
    if certain:
        reading.flag(
            f"The file is not UTF-8. The encoding {readings[0]}; if that is misspelt, "
            "pass encoding=."
        )
        return candidates[0]
    cause = "its code page is unclear" if valid < invalid else "it may mix encodings"
    raise InputError(
        f"Line {line} is not UTF-8, and {cause}. Save the file as UTF-8, or pass "
        f"encoding=: {'; '.join(readings[:5]) or 'for instance cp1252'}."
    )


def to_utf8(data: bytes, reading: Reading) -> bytes:
    """Return the text as UTF-8, with no byte-order mark."""
    if encoding := reading.encoding or _marked(data):
        reading.record(f"The encoding is {encoding}.")
        return _decode(data, encoding)
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        return _decode(data, _code_page(data, error.start, reading))
    return data
