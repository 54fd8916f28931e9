"""From the bytes of a text file to its text."""

import math
import re

import charset_normalizer

from torchgmm._tables.options import flag

# In order of preference. With more to choose from, Western tables are taken for Big5 and the like.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "cp1251"]
_FULL_OF_NULS = 3  # as a measure of mess, which UTF-16 has when it is read as UTF-8


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, with plain line ends, and its encoding."""
    try:
        text, name = (data.decode(encoding), encoding) if encoding else _likeliest(data)
    except LookupError:
        raise ValueError(f"{flag('encoding', encoding)} is not a known text encoding.") from None
    except ValueError:
        text = None
    if text is None or re.search("[\x01-\x06\x0e-\x19\x1f\ud800-\udfff]", text[:4096]):
        raise ValueError(
            f"it is not {encoding or 'readable'} text. "
            f"Save it as CSV in UTF-8, or name its encoding with {flag('encoding')}."
        )
    return re.sub("\r\r?\n|\r", "\n", text).lstrip("\ufeff").rstrip("\0\x1a"), name


def _likeliest(data: bytes) -> tuple[str, str]:
    """A table has too few words to tell its language by, so only their mess counts."""
    found = min(
        charset_normalizer.from_bytes(
            data, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        ),
        key=lambda each: (
            each.encoding != "utf_8" or each.chaos > _FULL_OF_NULS,
            each.chaos,
            _ENCODINGS.index(each.encoding),
        ),
    )
    return str(found), found.encoding
