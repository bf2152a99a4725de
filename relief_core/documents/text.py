"""The one way that a user's file is found, and that a text file is decoded."""

import codecs
import mmap
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath

from relief_core import limits, progress
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.staging import sweep

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NOT_TEXT = {
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89PNG": "a PNG image",
    b"II*\0": "a TIFF image",
    b"MM\0*": "a TIFF image",
    b"II+\0": "a TIFF image",
    b"MM\0+": "a TIFF image",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF",
    b"PK\3\4": "a workbook or ZIP archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253"]


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Check that `path` is an ordinary local file, and word any failure to read it."""
    if not isinstance(path, str | os.PathLike):
        raise ReliefError(f"Expected the path of a file, not a {type(path).__name__}.")
    file = Path(path)
    try:
        if not file.exists():
            sweep(file.parent)  # a run that was killed while replacing it has put it aside
        if file.is_dir():
            raise ReliefError(f"{file} is a folder. Give a file.")
        if not file.exists():
            raise ReliefError(f"{file} does not exist. Check the name and the folder.")
        if not file.is_file():
            raise ReliefError(f"{file} is not an ordinary file. Save it to a file first.")
        if not file.stat().st_size:
            raise ReliefError(f"{file} is empty.")
        yield file
    except OSError as error:
        raise ReliefError(f"Cannot read {file}: {error.strerror or error}.") from error


def read_text(path: PathLike, without: re.Pattern[bytes] | None = None) -> str:
    """A text file in any usual encoding, with its line ends made `\\n`.

    What matches `without` is passed over, and does not count towards the limit of size.
    """
    with reading(path) as file, file.open("rb") as stream:
        raw = (
            _remainder(stream.fileno(), without) if without else stream.read(limits.TEXT_BYTES + 1)
        )
    for start, kind in NOT_TEXT.items():
        if raw.startswith(start):
            raise ReliefError(f"{file} is {kind}, but a text file (CSV, JSON) is wanted here.")
    if len(raw) > limits.TEXT_BYTES:
        raise ReliefError(f"{file} is over the limit of {limits.TEXT_BYTES // 10**6} MB of text.")
    text = _decoded(raw, file)
    if text is None or "\0" in text.rstrip("\0"):
        raise ReliefError(f"{file} is not a text file, or is cut short. Save it as UTF-8 text.")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip().startswith("```"):  # pasted from a page, with its code fence
        text = re.sub(r"^```[\w+-]*[ \t]*$", "", text, flags=re.MULTILINE)
    return text


def _remainder(descriptor: int, without: re.Pattern[bytes]) -> bytes:
    kept, start = bytearray(), 0
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as whole:
        skipped = [found.span() for found in without.finditer(whole)]
        for end, after in [*skipped, (len(whole), 0)]:
            kept += whole[start : min(end, start + limits.TEXT_BYTES + 1 - len(kept))]
            start = after
    return bytes(kept)


def _decoded(raw: bytes, file: Path) -> str | None:
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:4096].rstrip(b"\0")
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding == "utf-8-sig":
            return _with_stray_bytes(raw)
        return None if encoding or 0 in head else _in_code_page(raw, file)


def _in_code_page(raw: bytes, file: Path) -> str:
    """Only names can be misread here, and a misread name matches no file and is reported."""
    from charset_normalizer import from_bytes

    if declared := re.match(rb"""<\?xml[^>]{0,99}encoding=["']([\w-]+)""", raw):
        with suppress(LookupError, UnicodeError):
            return raw.decode(declared[1].decode())
    words = b" ".join(w for w in re.split(rb"[\s,;]", raw[:1_000_000]) if not w.isascii())[:20_000]
    as_utf8 = words.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f]", as_utf8)) > 3 * as_utf8.count("\ufffd"):
        return _with_stray_bytes(raw)
    # Western text has its accents one or two at a time, which is too little for a detector.
    if re.search(rb"[\x80-\xff]{3}", words):
        pages = _likely_pages(words)
        guess = from_bytes(words, cp_isolation=pages).best()
        if (page := guess.encoding if guess else pages[0]) != "cp1252":
            progress.note(f"{file} is not UTF-8, and is read as {page}.")
            return raw.decode(page, errors="replace")
    return raw.decode("cp1252", errors="replace")


def _likely_pages(words: bytes) -> list[str]:
    """A few names are little for a detector, so rule out first what can be ruled out."""
    high = [byte for byte in words if byte > 127]
    if 2 * sum(byte >= 0xE0 for byte in high) > len(high):
        return ["cp1251", "cp1253"]  # the small letters of an alphabet that is not Latin
    # Korean is written without ideographs; Chinese that is read as Korean shows some.
    ideographs = re.search("[\u4e00-\u9fff]", words.decode("cp949", errors="ignore"))
    return [page for page in CODE_PAGES if page != "cp949" or not ideographs]


def _with_stray_bytes(raw: bytes) -> str:
    """UTF-8 into which another editor has put a few letters of its own."""
    strays = {0xDC00 + n: bytes([n]).decode("cp1252", errors="replace") for n in range(128, 256)}
    return raw.decode(errors="surrogateescape").translate(strays)


def names_image(written: str, image: PathLike) -> int:
    """How well a name in a table names an image file, from 0 (not at all) to 4 (exactly).

    Folders are ignored. A difference of case, and a missing or other extension, each count less.
    """
    file = PureWindowsPath(unicodedata.normalize("NFC", Path(image).name))
    name = PureWindowsPath(unicodedata.normalize("NFC", written.strip()))
    suffix = name.suffix.lower() in (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".dng", ".jp2")
    tests = (
        name.name == file.name,
        name.name.casefold() == file.name.casefold(),
        name.name.casefold() == file.stem.casefold(),
        suffix and name.stem.casefold() == file.stem.casefold(),
    )
    return next((len(tests) - rank for rank, passed in enumerate(tests) if passed), 0)
