"""From a file as people save and type it to text that gin's parser accepts."""

import codecs
import re
from pathlib import Path

from symla.core.errors import SymlaError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING_OR_COMMENT = re.compile(
    r"""("{3}.*?"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|#[^\n]*)""", re.DOTALL
)
_CONSTANT = re.compile(r"(?<![\w.%@/])(true|false|none|null)(?![\w./])(?!\s*=)", re.IGNORECASE)
_CURLY_QUOTES = re.compile("[\u2018-\u201f\u00ab\u00bb\u00b4`]")
_DECIMAL_COMMA = re.compile(r"=\s*(-?\d+(?:,\d+)+(?:[eE]-?\d+)?)\s*$")
_COMMA_IN_LIST = re.compile(r"(?<![\w.])(0,\d+|\d+,0\d+)(?![\w.])")
_GROUPED = re.compile(  # 1 000, 1'000, 1.000.000, 1.000,5 and 1,000.5.
    r"=\s*(?P<number>(?P<sign>-?)(?P<whole>[1-9]\d{0,2}(?P<mark>[\s'.,])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?:(?!(?P=mark))[.,](?P<fraction>\d+))?)\s*$"
)
_POINT_OR_THOUSANDS = re.compile(r"(?<![\w.])[1-9]\d{0,2}\.\d{3}(?![\w.])")
_BARE_WORD = re.compile(r"=[ \t]*(?!True\b|False\b|None\b)([A-Za-z_][\w./-]*)[ \t]*$", re.MULTILINE)
_UNDECODED = re.compile("[\udc80-\udcff]")


def read(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SymlaError(f"Cannot read {path}: {error.strerror}.") from None
    if not data:
        raise SymlaError(f"{path} is empty. Save it again, or leave it out.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if (
        encoding is None and data.count(0) > len(data) // 4
    ):  # UTF-16 without a mark: ASCII has a zero half.
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        # Bytes of an unknown code page are kept for `tidy`, which allows them in comments.
        return data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeError:
        raise SymlaError(f"{path} is not text. Save it as UTF-8.") from None


def tidy(text: str, source: str) -> str:
    """Rewrites what is unambiguous, drops comments, and keeps every line at its number."""
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")
    pieces, line = [], 1
    for index, piece in enumerate(_STRING_OR_COMMENT.split(text)):
        if index % 2 and piece.startswith("#"):
            continue
        for offset, row in enumerate(piece.split("\n")):
            problem = _find_problem(row, is_code=index % 2 == 0)
            if problem:
                raise SymlaError(f"{locate(source, line + offset)}: {problem}")
        line += piece.count("\n")
        pieces.append(piece if index % 2 else _tidy_code(piece))
    rows = "".join(pieces).split("\n")
    if not any(re.fullmatch(r"\s*[\w./]+\s*:\s*", row) for row in rows):
        rows = [row.lstrip() for row in rows]  # Outside blocks, indentation means nothing.
    return "\n".join(rows) + "\n"


def locate(source: str, line: int | None) -> str:
    return source if source.startswith("--") else f"{source}, line {line}"


def quote_bare_value(binding: str) -> str:
    """`NAME=runs/a` -> `NAME='runs/a'`: a shell has usually eaten the quotes."""
    name, equals, value = binding.partition("=")
    value = value.strip()
    is_gin = (
        re.match(r"""['"\[({@%]""", value)
        or re.fullmatch(r"[-+\u2212]?[\d.,_\s]*([eE][-+]?\d+)?", value)
        or _CONSTANT.fullmatch(value)
        or _CURLY_QUOTES.match(value)
    )
    return binding if is_gin or not equals or "\n" in binding else f"{name}={value!r}"


def split_choice(choice: str) -> tuple[str, list[str]]:
    """`NAME=a|b` -> the name, and its different values."""
    name, _, values = choice.partition("=")
    if not all(part.strip() for part in (name, *values.split("|"))):
        raise SymlaError(f"Write a choice as in 'ES.sigma=0.05|0.1', not {choice!r}.")
    return name, list(dict.fromkeys(values.split("|")))


def _find_problem(row: str, is_code: bool) -> str | None:
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", row):
        return f"there is an invisible control character, {control[0]!r}. Delete it."
    if _UNDECODED.search(row):
        return "this is not UTF-8, and its code page cannot be known. Save the file as UTF-8."
    if not is_code:
        return None
    if _CURLY_QUOTES.search(row):
        return "curly quotes are not quotes in gin. Type straight ones: 'text'."
    if found := _DECIMAL_COMMA.search(row) or _COMMA_IN_LIST.search(row):
        return f"{found[1]} is not a number. Write {', or '.join(_readings(found[1]))}."
    if (found := _GROUPED.search(row)) and not re.fullmatch(r"-?\d+\.\d+", found["number"]):
        whole = re.sub(r"\D", "", found["whole"])
        fraction = f".{found['fraction']}" if found["fraction"] else ""
        return f"{found['number']} is not a number. Write {found['sign']}{whole}{fraction}."
    return None


def _readings(number: str) -> list[str]:
    """What digits with commas may mean, each spelled so that it can mean nothing else."""
    readings, parts = [], number.split(",")
    is_grouped = re.fullmatch(r"-?[1-9]\d*(,\d{2,3})*,\d{3}", number)
    if len(parts) == 2:
        decimal = ".".join(parts)
        readings.append(repr(float(decimal)) if is_grouped else decimal)
    if is_grouped:
        readings.insert(0, "".join(parts))
    if not readings or not any(re.match(r"0\d", part) for part in parts):
        readings.append(f"a list such as [{', '.join(parts)}]")
    return readings


def maybe_thousands(text: str) -> str | None:
    """The first number such as 1.000, which is a thousand in much of the world."""
    found = _POINT_OR_THOUSANDS.search(_STRING_OR_COMMENT.sub("", text))
    return found[0] if found else None


def _tidy_code(code: str) -> str:
    code = re.sub("[\ufeff\u200b]", "", code).replace("\u2212", "-")
    code = re.sub(r"[^\S\n\t]", " ", code).expandtabs()
    code = re.sub(r"=\s*\+(?=[\d.])", "= ", code)
    code = _CONSTANT.sub(lambda word: word[1].title().replace("Null", "None"), code)
    return _BARE_WORD.sub(r"= '\1'", code)
