"""A file's bytes: what sort of file it is, its compression and its encoding."""

import codecs
import contextlib
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Literal, cast

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import ReadOptions, setting

# Limits, all far above real use. docs/input-formats.md states them.
MAX_LINE = 1_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 50_000_000
MAX_TABLE_BYTES = 250_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000
MAX_XML_BYTES = 50_000_000

CHUNK = 1 << 20
UNPACKING_ERRORS = (gzip.BadGzipFile, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError)

Format = Literal["text", "parquet", "workbook", "xml"]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]|\xef\xbf\xbd")


@dataclass
class File:
    """One file being read, and the notes taken on the way."""

    path: Path
    name: str
    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    #: Headers that a recipe uses as they are.
    kept: Collection[str] = ()
    format: Format = field(init=False, default="text")
    packing: Literal["gzip", "zip"] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if not self.path.is_file():
            what = "is a folder or a pipe; give a file" if self.path.exists() else "does not exist; check the path"
            raise TafelwerkError(f"{self.name} {what}.")
        with self.open() as stream:
            head = stream.read(1024)
        if head.startswith(b"\x1f\x8b"):
            self.packing = "gzip"
        elif head.startswith(b"PK\x03\x04") and not self._is_workbook():
            self.packing = "zip"
        if self.packing:
            self.note(f"Unpacked {self.packing}.")
            with self.open() as stream:
                head = stream.read(1024)
        self.format = self._format(head)
        if self.options.sheet is not None and self.format in ("text", "parquet"):
            self.note("The file has no sheets, so the option `sheet` does not apply.")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _is_workbook(self) -> bool:
        with self.unpacking(), zipfile.ZipFile(self.path) as archive:
            return bool({"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(archive.namelist()))

    def _format(self, head: bytes) -> Format:
        if head.startswith((b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            if self.packing:
                raise TafelwerkError(f"{self.name} is packed, but holds no text file. Unpack it first.")
            return "parquet" if head.startswith(b"PAR1") else "workbook"
        text = head.decode(_marked_encoding(head) or "utf-8", errors="ignore").lstrip("\ufeff \t\r\n")
        if not text.strip() and len(head) < 1024:
            raise TafelwerkError(f"{self.name} is empty. Export it again.")
        if re.match(r"<(\?xml|!|xtbml|html|table)", text, re.IGNORECASE):
            return "xml"
        if text.startswith("%PDF") or len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > 4 + len(text) // 20:
            raise TafelwerkError(f"{self.name} is no text, Parquet, xlsx, xls or ods file. Save it as one of these.")
        return "text"

    @contextlib.contextmanager
    def unpacking(self) -> Iterator[None]:
        try:
            yield
        except TafelwerkError:
            raise
        # zipfile answers a damaged or encrypted archive with any of these.
        except (*UNPACKING_ERRORS, RuntimeError, OSError, ValueError) as error:
            raise TafelwerkError(f"{self.name} cannot be read ({error}). Copy or export it again.") from None

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's bytes, unpacked."""
        with self.unpacking(), contextlib.ExitStack() as stack:
            if self.packing == "zip":
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                members = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX/")]
                if len(members) != 1:
                    raise TafelwerkError(f"{self.name} holds {len(members)} files. Unpack it and give one of them.")
                yield stack.enter_context(archive.open(members[0]))
            else:
                opened = gzip.open(self.path) if self.packing else self.path.open("rb")  # noqa: SIM115
                yield cast(IO[bytes], stack.enter_context(opened))

    def chunks(self, limit: int | None = None) -> Iterator[bytes]:
        with self.open() as stream:
            size = 0
            while chunk := stream.read(CHUNK):
                size += len(chunk)
                if limit and size > limit:
                    raise TafelwerkError(
                        f"{self.name} holds more than {limit // 10**6} MB, the limit for such a file. Split it."
                    )
                yield chunk

    def line_count(self) -> int:
        count, chunk = 0, b""
        for chunk in self.chunks():
            count += chunk.count(b"\n")
        return count + (not chunk.endswith(b"\n"))

    def encoding(self, *, whole: bool, limit: int | None = None) -> str:
        """The encoding, judged from the whole file or from its first megabyte."""
        with self.open() as stream:
            marked = _marked_encoding(stream.read(1024))
        if self.options.encoding or marked:
            encoding = codecs.lookup(self.options.encoding or marked or "").name
            if marked == "utf-8" and not encoding.startswith("utf-8"):
                raise TafelwerkError(f"{self.name} is marked as UTF-8, not {encoding}. Leave out `encoding`.")
            return "utf-8" if encoding == "utf-8-sig" else encoding
        decoder, letters, unbroken = codecs.getincrementaldecoder("utf-8")(), False, 0
        try:
            for chunk in self.chunks(limit):
                letters = letters or (not chunk.isascii() and bool(_UTF8_LETTER.search(chunk)))
                decoder.decode(chunk)
                # Text without line breaks is refused later; there is no need to read it to its end.
                unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
                if not whole or unbroken > 4 * MAX_LINE:
                    return "utf-8"
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            # A file that mixes both is read as UTF-8, and so refused with the line of the stray byte.
            return "utf-8" if letters else "cp1252"
        return "utf-8"

    def text(self, encoding: str, limit: int | None = None) -> Iterator[str]:
        """The decoded text in pieces that end with a line, with every line end as a line feed."""
        decoder = codecs.getincrementaldecoder(encoding)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        rest, line = "", 1
        for chunk in _with_end(self.chunks(limit)):
            try:
                text = rest + newlines.decode(decoder.decode(chunk, final=not chunk), final=not chunk)
            except UnicodeError as error:
                line += chunk[: getattr(error, "start", 0)].count(b"\n")
                raise TafelwerkError(
                    f"{self.name}, line {line}: the text is not valid {encoding}. Save the file as UTF-8, or name "
                    f"its encoding, such as {setting('encoding', 'cp850' if encoding == 'cp1252' else 'cp1252')}."
                ) from None
            if line == 1:
                text = text.lstrip("\ufeff")
            self._check_line_length(text, line)
            end = text.rfind("\n") + 1 if chunk else len(text)
            rest = text[end:]
            line += text.count("\n")
            yield text[:end]

    def _check_line_length(self, text: str, line: int) -> None:
        start = 0
        while len(text) - start > MAX_LINE:
            end = text.rfind("\n", start, start + MAX_LINE + 1)
            if end < 0:
                line += text.count("\n", 0, start)
                raise TafelwerkError(
                    f"{self.name}, line {line}: longer than the limit of {MAX_LINE:,} characters. "
                    "Check that this is a table with one row a line."
                )
            start = end + 1


def _with_end(chunks: Iterator[bytes]) -> Iterator[bytes]:
    yield from chunks
    yield b""


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without its mark: every other byte of Latin text is zero.
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None
