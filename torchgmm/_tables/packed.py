"""Compressed files, whose size says little of what they unpack to."""

import gzip
import io
import zlib

MAX_UNPACKED = 500 * 10**6
GZIP = b"\x1f\x8b"


def check_unpacked(n_bytes: int) -> None:
    if n_bytes > MAX_UNPACKED:
        raise ValueError(
            f"it unpacks to more than {MAX_UNPACKED // 10**6} MB, which is the limit. Save it as "
            "Parquet, which is read a part at a time."
        )


def gunzip(data: bytes) -> bytes:
    """The size that a file states is that of its last member, modulo 4 GB, so it is not enough."""
    if (stated := int.from_bytes(data[-4:], "little")) <= 1032 * len(data):  # deflate's best ratio
        check_unpacked(stated)
    try:
        with gzip.open(io.BytesIO(data)) as file:
            parts, size = [], 0
            while part := file.read(2**22):
                check_unpacked(size := size + len(part))
                parts.append(part)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is not a whole gzip file ({error}). Copy or save it again.") from None
    return b"".join(parts)
