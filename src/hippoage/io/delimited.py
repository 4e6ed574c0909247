"""Text tables, whatever their encoding, separator and line ends."""

import codecs
import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from isal import igzip

from hippoage.errors import InputError
from hippoage.io.cell_values import clean
from hippoage.io.image_faults import BAD_GZIP
from hippoage.io.sheet import MAX_COLUMNS, Row, Sheet, check_size, trimmed

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_FENCE = re.compile(r"```\w*\n?")
_LINE = re.compile(r"(?!\Z)([^\r\n]*)(?:\r\n?|\n|\Z)")
_SEPARATORS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**20


def read_delimited(path: Path, *, encoding: str | None, key: str | None) -> Sheet:
    """Split a text file into rows of cells."""
    return split_text(path, read_text(path, encoding=encoding, key=key))


def read_text(path: Path, *, encoding: str | None, key: str | None) -> str:
    """A file's text, unpacked and decoded. `key` is the config group that messages name."""
    return _decode(path, _read_bytes(path), encoding, key)


def split_text(path: Path, text: str) -> Sheet:
    """Split text into rows of cells, by the separator that fits it best."""
    check_size(path, rows=max(text.count("\n"), text.count("\r")))
    try:
        separator = _separator(path, _sample(path, text))
        check_size(path, cells=text.count(separator))
        lines = ["\n" if _CODE_FENCE.fullmatch(line) else line for line in _lines(text)]
        rows = [
            Row(number, trimmed([*map(clean, cells)]), len(cells))
            for number, cells in _split(lines, separator)
        ]
    except csv.Error as error:
        raise InputError(f"{path.name}: not a table ({error}). Save it as TSV, CSV or xlsx.") from None
    return Sheet([row for row in rows if row.cells], separator=separator)


def _lines(text: str) -> Iterator[str]:
    """Each line with a newline at its end, whichever line ends the text has."""
    return (line[1] + "\n" for line in _LINE.finditer(text))


def _sample(path: Path, text: str) -> list[str]:
    """The first lines, by which the separator is found. One with too many columns is refused unsplit."""
    lines, size = list[str](), 0
    for line in islice(_lines(text[: 16 * _SAMPLE_CHARACTERS]), _SAMPLE_LINES):
        marks = max(map(line.count, _SEPARATORS)) or len(line.split(maxsplit=MAX_COLUMNS)) - 1
        check_size(path, columns=marks + 1)
        if line.strip() and not _CODE_FENCE.fullmatch(line):
            lines.append(line)
        if (size := size + len(line)) > _SAMPLE_CHARACTERS and len(lines) > 4:
            break
    return lines


def _read_bytes(path: Path) -> bytes:
    check_size(path, size_bytes=path.stat().st_size)
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path.read_bytes()
    try:
        with igzip.open(path) as packed:
            # Measured first, so that a small file cannot unpack into all of the memory.
            while packed.read(2**20):
                check_size(path, size_bytes=packed.tell())
        with igzip.open(path) as packed:
            return bytes(packed.read())
    except (EOFError, *BAD_GZIP):
        raise InputError(
            f"{path.name}: the compressed file is damaged or cut short. Copy it again."
        ) from None


def _decode(path: Path, content: bytes, encoding: str | None, key: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding or _wide(content))
    try:
        text = content.decode(encoding) if encoding else content.decode("utf-8", "surrogateescape")
    except (UnicodeError, LookupError):
        raise InputError(f"{path.name}: cannot be read as {encoding}. Save it as UTF-8.") from None
    start = text[:4096]
    if (
        len(re.findall("[\x00-\x08\x0e-\x19]", start)) > len(start) / 10
        and not start.split("\n")[0].isprintable()
    ):
        raise InputError(f"{path.name}: is a binary file, not a table. Give a TSV, CSV, xlsx or xls file.")
    if not text.isascii() and (stray := _UNDECODED.search(text)):
        text = _UNDECODED.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        example = re.split("[\t,;\r\n]", text[stray.start() :][:20])[0]
        setting = f"set {key}.encoding (such as cp1251) or " if key else ""
        log.warning(
            f"{path.name}, row {text.count(chr(10), 0, stray.start()) + 1}: not UTF-8, so read as "
            f'Windows-1252 ("{example}"). If that looks wrong, {setting}save the table as UTF-8.'
        )
    return text.removeprefix("\ufeff")


def _wide(content: bytes) -> str | None:
    """UTF-16 without a byte-order mark, known by the zero in every other byte of the header."""
    even, odd = content[0:16:2], content[1:16:2]
    if odd and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if odd and not any(even) and all(odd) else None


def _separator(path: Path, lines: list[str]) -> str:
    """The separator that splits the most lines, and among those, splits them most evenly."""

    def widths(separator: str) -> list[int]:
        return [len(_split_line(line.rstrip(" \n"), separator)) for line in lines]

    def fit(separator: str) -> tuple[int, int]:
        counts = Counter(width for width in widths(separator) if width > 1)
        return counts.total(), max(counts.values(), default=0)

    if not lines:
        return "\t"
    best = max(_SEPARATORS, key=fit)
    if fit(best)[0] > 1 or len(lines) == 1:
        # A TSV of one column may have commas in its cells.
        return "\t" if path.suffix.lower() == ".tsv" and best not in lines[0] else best
    return " " if fit(" ") == (len(lines), len(lines)) and path.suffix.lower() != ".tsv" else "\t"


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    try:
        return list(_split_quoted(lines, separator))
    except csv.Error:
        return [(number, _split_line(line, separator)) for number, line in enumerate(lines, start=1)]


def _split_quoted(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """By the rules of CSV, in which a quoted cell may run over several lines."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    for cells in reader:
        if any("\n" in cell and cell.count(separator) >= max(len(cells) - 1, 1) for cell in cells):
            raise csv.Error("a stray quote has swallowed a row")
        yield number, cells
        number = reader.line_num + 1


def _split_line(line: str, separator: str) -> list[str]:
    """One line alone, so that a stray quote harms no other."""
    tidy = line if separator == " " else re.sub(f'" +(?={re.escape(separator)}|$)', '"', line)
    try:
        return next(csv.reader([tidy], delimiter=separator, skipinitialspace=True, strict=True), [])
    except csv.Error:
        return next(csv.reader([line], delimiter=separator, quoting=csv.QUOTE_NONE), [])
