"""Reading users' text files: encodings, separators and numbers. No other module decodes such a file."""

import codecs
import csv
import locale
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, islice
from pathlib import Path

from alcmv_stream.errors import InputError

MAX_TEXT_BYTES = 16_000_000  # of a file that is read whole
MAX_LINE = 1_000_000  # characters

_BYTE_ORDER_MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | dict.fromkeys(
    map(ord, "\xa0\u202f\u2009\u3000"), " "
)
_MAX_CELL_LINES = 50
_OPEN_QUOTE = re.compile(r'(^|[,;|\s])"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+"\s*([,;|\t]|$)')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)


@contextmanager
def read_errors(path: Path, folder: bool = False) -> Iterator[None]:
    """Turn the system's refusal to read `path` into a message. With `folder`, it may be one."""
    if path.is_dir() and not folder:
        raise InputError(f"{path} is a folder. Give the name of a file.")
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. "
            "Check its permissions, and close any program that has it open."
        ) from error


def decode(data: bytes) -> str:
    """UTF-8. Failing that, this computer's Windows code page; and on other systems, the Western one."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if (local := locale.getencoding()).startswith("cp") and local != "cp1252":
            return data.decode(local, errors="replace")
    kept = data.decode("utf-8", errors="surrogateescape")  # one stray byte must not spoil the rest
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), kept)


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a cell, not a comment."""
    return bool(re.match(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))", line))


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a file of any length, each with its line end, if it has one, as a newline."""
    with read_errors(path):
        with path.open("rb") as file:
            wide = _wide_encoding(file.read(4096), path)
        # Latin-1 keeps the bytes, so that each line can be decoded by itself.
        with path.open(encoding=wide or "latin-1", errors="replace") as lines:
            while line := lines.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise InputError(f"{path} has a line of over {MAX_LINE:,} characters. Check the file.")
                if not line.isascii():
                    line = (line if wide else decode(line.encode("latin-1"))).translate(_INVISIBLE)
                yield line.rstrip("\x1a\0")


def read_records(path: Path) -> Iterator[tuple[int, str]]:
    """The rows of a table, each with the number of its first line. A quoted cell may hold line breaks."""
    lines = enumerate(read_lines(path), 1)
    ahead: deque[tuple[int, str]] = deque()
    while first := ahead.popleft() if ahead else next(lines, None):
        line, text = first
        if '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text) and not is_comment(text):
            ahead.extend(islice(lines, _MAX_CELL_LINES - len(ahead)))
            for n, whole in enumerate(accumulate((more for _, more in ahead), initial=text)):
                if not whole.count('"') % 2:
                    if _CLOSING_QUOTE.match(ahead[n - 1][1]):  # otherwise two stray quotes would swallow rows
                        text = text + "".join(ahead.popleft()[1] for _ in range(n))
                    break
        yield line, text


def read_text(path: Path) -> str:
    """A small text file, in UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ends."""
    with read_errors(path):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is larger than {MAX_TEXT_BYTES:,} bytes. Check that it is the right file.")
    return "".join(read_lines(path))


def _wide_encoding(start: bytes, path: Path) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    start = start.rstrip(b"\0")
    if b"\0" not in start:
        return None
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros::2].count(0) > len(start) / 4 and not start[others::2].count(0):
            return encoding
    raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")


def parse_number(text: str) -> float | None:
    """The value of a number with a decimal point or a decimal comma; None if `text` is anything else."""
    text = text.strip().replace("\u2212", "-")
    if grouped := re.fullmatch(r"[+-]?\d{1,3}([., '’])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def split_cells(line: str, separator: str) -> list[str]:
    """One line of a table, trimmed and unquoted. A separator of " " stands for any run of spaces."""
    line = line.strip() if separator == " " else line.rstrip("\n")
    if '"' in line:
        line = line.replace("\t", " ") if separator == " " else line
        parts = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    else:
        parts = line.split(None if separator == " " else separator)
    return [part.strip() for part in parts]


def find_separator(lines: Sequence[str]) -> str:
    """The separator under which the lines hold the most numbers. Commas lose a tie: they may be decimal."""

    def numbers(separator: str) -> tuple[bool, int]:
        rows = [split_cells(line, separator) for line in lines]
        counts = [sum(parse_number(cell) is not None for cell in row) for row in rows]
        widths = Counter(len(row) for row, count in zip(rows, counts, strict=True) if count > 1)
        return widths.total() > 0 and separator in "\t;|", sum(n for n in counts if n > 1)

    best = max("\t;| ,", key=numbers)
    # "1,5 2,5" has more numbers between its commas than between its spaces only in appearance.
    spaced = [split_cells(line, " ") for line in lines[-3:] if line.strip()]
    if best == "," and all(len(row) > 2 and all(parse_number(c) is not None for c in row[1:]) for row in spaced):
        return best if any(c.endswith(",") for row in spaced for c in row) else " "
    return "," if best == " " and any(c.endswith(",") for row in spaced for c in row) else best
