"""Bytes to text, however the file was saved. Every reader comes through here."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from ptsjax import limits
from ptsjax.errors import InputError

File = Path | zipfile.Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    failure = cast(UnicodeDecodeError, error)
    # Western text has lone accented letters. A run of such bytes is another script.
    if sum(byte > 127 for byte in failure.object[failure.start : failure.start + 4]) > 2:
        raise UnicodeError(
            'it is in an unknown code page. Save it as UTF-8, or set encoding, as "cp1251"'
        )
    return failure.object[failure.start : failure.end].decode("cp1252", "replace"), failure.end


codecs.register_error("ptsjax.cp1252", _as_windows_1252)


def check_size(name: str, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(
            f"{name}: it unpacks to over the limit of {limits.FILE_BYTES >> 30} GiB. Split it."
        )


@contextmanager
def open_bytes(path: File) -> Iterator[IO[bytes]]:
    """Unzips gzip by its signature. Anything that goes wrong while reading names the file."""
    try:
        if isinstance(path, Path) and path.stat().st_size > limits.FILE_BYTES:
            raise InputError(
                f"{path.name}: the file is past the limit of {limits.FILE_BYTES >> 30} GiB. "
                "Split it."
            )
        with cast(io.BufferedReader, path.open("rb")) as raw:
            yield (
                cast(IO[bytes], gzip.GzipFile(fileobj=raw))
                if raw.peek(2)[:2] == b"\x1f\x8b"
                else raw
            )
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(
            f"{path.name}: it cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None


@contextmanager
def open_text(path: File, encoding: str | None = None) -> Iterator[IO[str]]:
    """UTF-8, -16 or -32 by their marks; bytes that are none of these are taken as Windows-1252."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
        stream.seek(0)
        found = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        if not found and head.count(0) > len(head) / 4:
            found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        name = found or (None if head.startswith(codecs.BOM_UTF8) else encoding)
        try:
            text = io.TextIOWrapper(
                stream, name or "utf-8-sig", "strict" if name else "ptsjax.cp1252"
            )
        except LookupError:
            raise InputError(
                f'{path.name}: encoding "{encoding}" is unknown. Try "cp1250" or "shift_jis".'
            ) from None
        yield text


def read_text(path: File) -> str:
    with open_text(path) as stream:
        text = stream.read(limits.SMALL_FILE_BYTES + 1)
    if len(text) > limits.SMALL_FILE_BYTES:
        raise InputError(
            f"{path.name}: the file is past the limit of {limits.SMALL_FILE_BYTES >> 20} MiB."
        )
    return text.rstrip("\x1a\0")
