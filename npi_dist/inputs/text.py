"""Files as bytes and as text."""

import codecs
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from npi_dist.errors import InputError, JobWarning

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_file():
            return path.read_bytes()
        if path.exists():
            raise InputError(f"{path}: this is not a file. Give the path of a file")
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions") from None
    raise InputError(f"{path}: no such file. Check the path.{did_you_mean(path.name, neighbours)}")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode by `encoding`, else by the byte-order mark, else as UTF-8, else as Windows-1252 with a warning."""
    raw = read_bytes(path)
    stated = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    cure = "Save it as UTF-8 text, or give a table's `encoding`"
    try:
        try:
            text = raw.decode(stated or "utf-8")
        except UnicodeError:
            if stated or b"\0" in raw:
                raise
            text = raw.decode("cp1252")
            warnings.warn(f"{path}: not UTF-8, so read as Windows-1252. Check its accents", JobWarning, stacklevel=1)
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not an encoding. Use a name such as 'utf-8' or 'cp1250'") from None
    except UnicodeError:
        raise InputError(f"{path}: this is not {stated or 'UTF-8'} text. {cure}") from None
    if "\0" in text:
        raise InputError(f"{path}: it holds NUL bytes, so it is binary or UTF-16 without a byte-order mark. {cure}")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
