"""Text as people and their programs save it: in any encoding, and with typographic signs."""

import codecs
import unicodedata
import warnings
from pathlib import Path

from fpsolver.errors import InputError

MAX_FILE_BYTES = 200_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("′’", "'")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "²": "^2", "³": "^3"}
)


def plain(text: str) -> str:
    """Text with typographic signs and spaces replaced by those on the keyboard."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN_SIGNS)


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the name") from None
    if len(data) > limit:
        raise InputError(f"{path}: is over the limit of {limit:,} bytes; give a smaller file")
    return decoded(data, path)


def decoded(data: bytes, path: Path) -> str:
    """Return the text of a file, in whichever encoding and line ends it came."""
    try:
        text = _decode(data, path)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as plain text in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding).lstrip("\ufeff")
    if data.count(0) > len(data) // 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong guess can only garble a name or a title.
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252; "
            "if a name or a title looks wrong, save it as UTF-8",
            stacklevel=2,
        )
        return data.decode("cp1252", errors="replace")
