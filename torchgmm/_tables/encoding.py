"""From the bytes of a text file to its text."""

import codecs
import re

from torchgmm._tables.options import flag

_BYTE_ORDER_MARKS = {  # UTF-32 first, as its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, with plain line ends, and its encoding."""
    for name in [encoding] if encoding else _likely_encodings(data):
        try:
            text = data.decode(name)
        except LookupError:
            raise ValueError(f"{flag('encoding', name)} is not a known text encoding.") from None
        except UnicodeError:
            continue
        if not re.search("[\x01-\x06\x0e-\x19\x1f\ud800-\udfff]", text[:4096]):
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            return text.lstrip("\ufeff").rstrip("\0\x1a"), name
    raise ValueError(
        f"it is not {name if encoding else 'readable'} text. "
        f"Save it as CSV in UTF-8, or name its encoding with {flag('encoding')}."
    )


def _likely_encodings(data: bytes) -> list[str]:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return [name]
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]  # digits are the same in every legacy encoding
