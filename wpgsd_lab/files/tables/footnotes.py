"""Footnote marks in a table's cells, and the notes under it."""

import re
import unicodedata
from collections.abc import Sequence

from wpgsd_lab.files.text import fold

_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LETTERS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
_RAISED = f"{_DIGITS}{_LETTERS}ªº\u1d2c-\u1d42"  # the range holds the capitals
_RAISE = {unicodedata.normalize("NFKC", c): c for c in f"{_DIGITS}{_LETTERS}⁺⁻"}
_RAISE |= {"-": "⁻", "\u2013": "⁻", "q": "*"}  # Unicode long had no raised q
_SIGN = f"[{_RAISED}*\u2217†‡§¶‖]"
_KEY = "(?:[a-h]|[1-4]?[0-9])"  # a larger number in brackets may be a confidence level
_MARK = re.compile(
    rf"[⁽(\[]{_SIGN}+[⁾)\]]|{_SIGN}+(?:[,˒]{_SIGN}+)*⁾?|\[{_KEY}(?:, ?{_KEY})*\]|\([a-h1-9]\)"
    rf"|\^\{{?{_KEY}\b[}}^]?|(?<=\S)#$",
    re.IGNORECASE,
)
_EXPONENT = rf"(?P<power>[⁺⁻]?[{_DIGITS}]+|\^[+-]?[0-9]+|\^[{{(][+-]?[0-9]+[}})])"
_POWER_OF_TEN = re.compile(rf"(?:(?<=[0-9])(?: ?[\u00d7x*·⋅] ?10|e)|^(?P<bare>10)){_EXPONENT}")
# After a number, e would begin an exponent, and later letters may be units such as k.
_LETTER_AFTER_NUMBER = re.compile(r"(?<=[0-9)\]]) ?[a-df-h](?:, ?[a-h])*$")
_NOTE = re.compile(r"#|(foot)?notes?\b|sources?\b|abbreviations?\b")
_YEAR_OF_A_DATE = re.compile(r"(\b[a-z]{3,9}\.? [0-9]{1,2})\n(?=(19|20)[0-9]{2}\b)")
_RUN_OF_NUMBERS = re.compile(r"[0-9]([ ;|]+<?[0-9]*[.,]?[0-9]+){2}[ ;|]*$")
_WORD = re.compile(r"[^\W\d_]{2,}")


def raised(text: str) -> str:
    """Return a text in Unicode's superscripts, as far as there are any."""
    return "".join(_RAISE.get(c, c) for c in text.lower())


def spelling(text: str) -> str:
    """Fold a text as `fold` does, but keep its superscripts, which would turn into digits."""
    parts = re.split(f"([{_RAISED}⁺⁻⁽⁾]+)", text)
    parts[::2] = [unicodedata.normalize("NFKC", part).casefold() for part in parts[::2]]
    return " ".join("".join(parts).replace("\u200b", "").split())


def unmarked(text: str) -> str:
    """Return a heading or a label without its footnote marks, unless it is only a mark."""
    return " ".join(_MARK.sub(" ", text).split()) or text


def numerals(text: str) -> str:
    """Return a cell's text without footnote marks, and with a power of ten written like "e-3"."""
    text = spelling(text).replace("\u2212", "-")
    if power := _POWER_OF_TEN.search(text):
        exponent = fold(power["power"]).replace("\u2212", "-").strip("^{}()")
        if power["bare"] and exponent.isdigit():  # a thousand, or ten with the footnote 3
            return text
        text = f"{text[: power.start()]}{'1' * bool(power['bare'])}e{exponent}{text[power.end() :]}"
    return _LETTER_AFTER_NUMBER.sub("", unmarked(text))


def is_numeric(text: str) -> bool:
    """Return True if a cell holds a number or begins with one, like "<0.001" or "0.7 (0.5, 1)"."""
    text = numerals(text)
    return bool(re.match(r"[<>=≤≥(\[\s+-]*[.,]?[0-9]", text)) and len(_WORD.findall(text)) < 3


def is_note(text: str) -> bool:
    """Return True if the text begins like a note: with a mark, "#", or a word such as "Note"."""
    return bool(_NOTE.match(fold(text)) or _MARK.match(text.strip()))


def reads_as_note(texts: Sequence[str], width: int, closing: bool) -> bool:
    """Return True if a row without a label is a note, which separators may have cut into cells.

    A row that has numbers in half of the table's `width` is data, however it begins. Words that do
    not begin like a note are one only if they are `closing` the table, and have no number beside.
    """
    cells = [spelling(text).replace("\n", " ") for text in texts if text]
    first, *others = _YEAR_OF_A_DATE.sub(r"\1, ", "\n".join(cells)).split("\n")
    numbers = sum(bool(re.search("[0-9]", text)) and not _WORD.search(text) for text in others)
    if _RUN_OF_NUMBERS.search(first):  # a row with other separators than the table's
        return False
    if is_note(first):
        return 2 * numbers < max(width - 1, 1)
    like_values = len(cells) == width > 1 and not any(" " in text for text in others)
    return closing and not (numbers or like_values) and len(_WORD.findall(" ".join(cells))) > 1
