"""Decode a text file that any editor may have saved."""

from __future__ import annotations

import codecs
from pathlib import Path

from nnmpc_torch.errors import FileFormatError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, encoding: str | None = None, fallback: str | None = None) -> str:
    """Return the file's text, with LF line ends and no byte-order mark.

    `fallback` is the encoding for a file that is not Unicode.
    """
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or not fallback:
            line = raw.count(b"\n", 0, error.start) + 1
            raise FileFormatError(
                f"{path}, line {line}, is not valid {encoding or 'UTF-8'}. Save it as UTF-8."
            ) from error
        text = raw.decode(fallback, errors="replace")
    except (LookupError, ValueError) as error:
        raise FileFormatError(f"There is no encoding {encoding!r}; try cp1252.") from error
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise FileFormatError(f"{path} is not a text file. Export it as plain text.")
    return (
        text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )
