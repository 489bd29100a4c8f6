"""Bytes to text and back, the way that people's editors save files."""

from __future__ import annotations

import codecs
import os
import re
import stat
import warnings
from pathlib import Path
from typing import BinaryIO

from pfqn.errors import Fault, ModelError, PfqnWarning

MAX_BYTES = 64 * 2**20

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def too_large(source: str | None) -> ModelError:
    fault = Fault("", f"the model is larger than {MAX_BYTES >> 20} MiB.", "Is this the right file?")
    return ModelError(fault, source)


def is_workbook(content: str | bytes) -> bool:
    """Whether it starts as a ZIP archive does, or as an old or an encrypted workbook."""
    return isinstance(content, bytes) and content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_content(file: Path | BinaryIO, source: str, encoding: str | None = None) -> str | bytes:
    """Text, or the bytes of a workbook."""
    data = _read_bytes(file, source)
    return data if is_workbook(data) else decode(data, source, encoding)


def read_text(file: Path | BinaryIO, source: str, encoding: str | None = None) -> str:
    return decode(_read_bytes(file, source), source, encoding)


def _read_bytes(file: Path | BinaryIO, source: str) -> bytes:
    try:
        if isinstance(file, Path):
            with file.open("rb") as stream:
                data = stream.read(MAX_BYTES + 1)
        else:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = f"the file cannot be read: {getattr(error, 'strerror', None) or error}."
        raise ModelError(Fault("", cause, "Check the path."), source) from None
    if len(data) > MAX_BYTES:
        raise too_large(source)
    return data


def decode(data: bytes, source: str | None, encoding: str | None = None) -> str:
    """Go by a mark, a declaration or the zero bytes of UTF-16; else UTF-8, else Windows-1252."""
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        fault = Fault("encoding", f"there is no encoding {encoding!r}.", "Try cp1251 or shift_jis.")
        raise ModelError(fault, source) from None
    except UnicodeError:
        if encoding or data.startswith(codecs.BOM_UTF8) or b"\0" in data:
            cause = f"the file is not valid {encoding or 'UTF-8'} text."
            raise ModelError(Fault("", cause, "Save it as UTF-8."), source) from None
    guess = Fault(
        "",
        "the file is not UTF-8, so it was read as Windows-1252.",
        "If names look wrong, give its `encoding`, or save it as UTF-8.",
    )
    warnings.warn(guess.describe(source), PfqnWarning, stacklevel=4)
    try:
        return data.decode("cp1252")
    except UnicodeError:  # Windows-1252 leaves five bytes out, which other code pages use
        return data.decode("latin-1")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if 4 * abs(even - odd) > len(data[:200]):
        return "utf-16-be" if even > odd else "utf-16-le"
    # XML may declare a code page. Any UTF is told by its bytes, which editors change.
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?!(?i:utf))[\w-]+)", data[:200])
    return declared[1].decode() if declared else None


def normalized(text: str) -> str:
    """Without a byte-order mark or a DOS end-of-file mark, and with plain newlines."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))


def write_bytes(path: Path, data: bytes) -> None:
    """Replace a file atomically, so that a failure leaves the old one whole."""
    try:
        if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
            path.write_bytes(data)
            return
        target = path.resolve()
        draft = target.with_name(f".pfqn-{os.urandom(6).hex()}.tmp")
        try:
            with draft.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ValueError, RuntimeError) as error:
        cause = f"the file cannot be written: {getattr(error, 'strerror', None) or error}."
        raise ModelError(Fault("", cause, "Check the path."), str(path)) from None
