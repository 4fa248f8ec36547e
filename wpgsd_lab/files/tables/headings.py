"""What a column's heading says that it holds.

A heading is the words that name a quantity, among qualifiers that leave the quantity as it is. Any
other word may change the meaning, so a heading that has one is never read.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from wpgsd_lab.files.tables.footnotes import is_numeric, numerals, spelling, unmarked

# Each pattern matches the words that matter, in lower case and without spaces or punctuation.
_RATIO = "(stratified|estimated|observed)?(hr|hazardratio|hazratio|expcoef)(est|estimate|hr)?"
_LOG_RATIO = f"(log|ln){_RATIO}"
_ESTIMATE = (
    "(point|effect|parameter)?(est|estimate)|(treatment)?effect|(mean|risk)?(diff|difference)"
    "|coef|coefficient|beta"
)
_ERROR = "(se|stderr|stderror|standarderror)"
_INTERVAL = "(wald)?(ci|cl|conf|confint|confinterval|confidence|confidenceinterval|interval)"
_AROUND_LIMIT = f"({_RATIO}|{_INTERVAL}|wald|limit|bound|of|for)*"
_TESTS = {
    "p": "(nominal)?(p|pval|pvalue)|pnominal",
    "z": "z|zvalue|zscore|zstatistic|zstat",
}
# The tests of the data that one analysis added, under the keys that `analyze` takes.
STAGE_TESTS = {f"stage_{kind}": f"stage({pattern})" for kind, pattern in _TESTS.items()}
_PLAIN = {
    "analysis": "analysis|analyses|look|stage",
    "hypothesis": "hypothesis|hypotheses",
    "value": "value",
    "events": "(n|no|noof|num|numberof|total|observed)?events?|deaths",
    "count": "counts?|n|information",
    "estimate": _ESTIMATE,
    "hazard ratio": _RATIO,
    "log hazard ratio": _LOG_RATIO,
    "standard error": f"{_ERROR}(of)?({_ESTIMATE})?|({_ESTIMATE}){_ERROR}",
    "standard error of the log": f"{_ERROR}(of)?({_LOG_RATIO}|log|ln)|{_LOG_RATIO}{_ERROR}",
    "standard error of the ratio": f"{_ERROR}(of)?{_RATIO}|{_RATIO}{_ERROR}",
    "level": f"({_INTERVAL})?level",
}
_SIDES = {
    "treatment": "(treatment|treated|experimental|active|trt)(arm|group)?",
    "control": "(control|placebo|comparator|ctrl)(arm|group)?",
}
_OF_AN_ARM = {
    "responders": "(n|no|noof|num|numberof)?(responders|responses)",
    "patients": "n|(n|no|noof|num|numberof)?(patients|subjects)",
    "means": "means?",
    "sd": "sd|stddev|standarddeviation",
}
BY_ARM = {
    f"{side} {key}": f"{arm}({value})|({value})(in|on|of)?{arm}"
    for side, arm in _SIDES.items()
    for key, value in _OF_AN_ARM.items()
}
_WITH_LEVEL = {
    "lower": f"{_AROUND_LIMIT}(lower|low|lo|lwr|lb|ll|lcl|lci|l){_AROUND_LIMIT}",
    "upper": f"{_AROUND_LIMIT}(upper|high|hi|upr|up|ub|ul|ucl|uci|u){_AROUND_LIMIT}",
    "interval": f"{_INTERVAL}((of|for)?{_RATIO})?",
    "hazard ratio and interval": f"{_RATIO}(and|with)?{_INTERVAL}",
}
_LEVEL = re.compile(r"(?:^x)?(?P<number>[0-9]+(?:[.,_][0-9]+)?) ?(?P<percent>%|pct)?")
PUNCTUATION = re.compile(r"[ _.,:/()\[\]-]")
_LONGEST = 120  # characters; longer text is a title

TWO_SIDED = "two-sided p"
UNREAD = "unread"  # the kind of a column whose heading is not recognised
RATIOS = ("hazard ratio", "log hazard ratio", "hazard ratio and interval")
ERRORS = ("standard error", "standard error of the log", "standard error of the ratio")
PRECISIONS = (*ERRORS, "lower", "upper", "interval")


def _words(pattern: str) -> re.Pattern[str]:
    """Compile alternatives that match whole words, in which a space may also be left out."""
    return re.compile(rf"(?<![a-z])(?:{pattern.replace(' ', ' ?')})(?![a-z])")


_ONE_SIDED = _words("(one|1) (sided|tailed)")
_TWO_SIDED = _words("(two|2) (sided?|tail(ed|s)?)")
# How R, Stata and SAS head the p-values of tests that have no direction.
_NO_DIRECTION = re.compile(r"(pr?|prob)>(\|[zt]\||chi.*|χ.*|f)|prob(chisq|t|z|f)|2p")
_CHI_SQUARE = "chi (squared?|sq|2)|χ2?"
# A minus sign turns a quantity round. A hyphen is one too, unless it follows a name directly, as in
# "H1-z", which comes here with one space in place of the name.
_NEGATED = re.compile(
    r"(^|[ (])[\u2013\u2212]\w|(^|[(_]|[\S ] )-(z|ln|log(?![ -]?rank))", re.IGNORECASE
)
_VERSUS = " (vs|v|versus|over|to|minus)? "
_FORWARD = _words(_SIDES["treatment"] + _VERSUS + _SIDES["control"])
_BACKWARD = _words(_SIDES["control"] + _VERSUS + _SIDES["treatment"])
_TESTED = (*_TESTS, *STAGE_TESTS, TWO_SIDED)
_EFFECTS = ("estimate", *RATIOS, *PRECISIONS)
_OUTCOME = (
    "death|mortality|disease|progression|recurrence|relapse|hospitali[sz]ation|survival|overall"
    "|free|event|primary|end point|outcome|any|all|cause|cardiovascular|from|or|the"
)
# Each set of qualifiers, with the kinds that it leaves as they are.
_QUALIFIERS: tuple[tuple[re.Pattern[str], Sequence[str]], ...] = (
    (_words(f"(for|of)( ({_OUTCOME}))+"), (*_TESTED, *_EFFECTS)),
    (
        _words(
            "(un|non )?stratified|unadjusted|crude|raw|nominal|observed|estimated|log rank|cox"
            "|proportional hazards?|ph|regression|model|wald|(profile )?likelihood( ratio)?|cochran"
            "|mantel|haenszel|cmh|fisher('?s)?|exact|miettinen|nurminen|welch('?s)?|ancova|mmrm"
            "|(t )?test|itt"
        ),
        (*_TESTED, *_EFFECTS),
    ),
    # An effect is adjusted for covariates, but a p-value may be adjusted for multiplicity.
    (_words("(covariate |multivariable )?(adjusted|adj)|multivariable|ls|least squares"), _EFFECTS),
    (
        _words(
            "(in )?(days|weeks|months|years|(?<!percentage\\s)points|mm hg|kg|cm|mm|ml( min)?"
            "|(mg|g|mmol) (dl|l|mol))"
        ),
        ("estimate", *PRECISIONS, *BY_ARM),
    ),
    (_words("cumulative|actual|(?<=events\\s)(n|no|observed)|(?<=deaths\\s)(n|no)"), ("events",)),
    (_words("for|by|from|[a-h]$"), (*_TESTED, *_EFFECTS, "events")),
)
_ADJUSTED = _words("adjusted|adj|sequential|repeated|corrected|padj")
_NO_RESULT = _words(
    "interaction|heterogeneity|(?<!lower\\s)(?<!upper\\s)bounds?|boundary|boundaries|alpha|\u03b1"
    "|threshold|critical|(significance|sig|nominal) level|spent|spending|power"
)
_P_WORDS = "p|p val(ues?)?|pr|prob|probability|padj|sig|significance"
_RESULT_WORDS = _words(
    f"{_P_WORDS}|z|t|a?hrs?|hazards?|(?<!allocation\\s)ratio|^or|rr|odds|{_ESTIMATE}|{_ERROR}"
    f"|ci|lower|upper|statistic|stat|{_CHI_SQUARE}|log rank|results?"
)
_COUNT_WORDS = _words("events?|deaths|counts?|n|patients|subjects")
_PLAIN_WORDS = _words(
    "dates?|time|timing|day|days|weeks?|months?|years?|follow up|cut off|duration|age|dose|median"
    "|fraction|information|weights?|allocation|version|id|page|table|row|maturity"
)
# The columns that our own commands derive from the results, and print beside them.
_OUR_OWN = re.compile(
    r"(Bonferroni )?(sequential|adjusted)[_ ]p|(repeated|unadjusted|risk_ratio)_\w*(lower|upper)"
)


class Meaning(NamedTuple):
    """The kind of quantity that a heading announces, and what else it says of it."""

    kind: str
    level: float | None = None  # the 0.9 of "lower 90%"
    qualified: bool = False  # so that it gives way to a plain heading of the same quantity
    one_sided: bool = False
    turned: bool = False  # a hazard ratio of control to treatment


def _kind(bare: str, patterns: dict[str, str]) -> str | None:
    """Return the first kind whose pattern matches the whole of a heading without punctuation."""
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, bare)), None)


def _fraction(number: str, percent: bool) -> float:
    """Convert the digits of a level like "95%", "97.5", "0.95" or R's ".975" to a fraction."""
    if number.isdigit() and not percent:
        return float(f"0.{number}")
    value = float(re.sub("[,_]", ".", number))
    return round(value / 100, 12) if percent or value > 1 else value


def _spaced(heading: str) -> str:
    """Return a heading's words in lower case, with single spaces for its punctuation."""
    return " ".join(PUNCTUATION.sub(" ", _dashed(heading)).split())


def _dashed(heading: str) -> str:
    """Return a heading in lower case and without marks, with the words of "CoxHR" set apart."""
    text = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", unmarked(heading))
    return re.sub("[\u2010-\u2014\u2212;]", "-", spelling(text))


def _quantity(text: str, level: float | None) -> Meaning | None:
    """Return the meaning of words that name a quantity, with nothing around them."""
    bare = text.replace(" ", "")
    kind = _kind(bare, _TESTS | STAGE_TESTS | _PLAIN | BY_ARM) if level is None else None
    kind = kind or _kind(bare, _WITH_LEVEL)
    return Meaning(kind, level) if kind else None


def _among_qualifiers(text: str, level: float | None) -> Meaning | None:
    """Return the meaning of the words that are left once the qualifiers are taken out."""
    allowed: list[Sequence[str]] = []
    for pattern, kinds in _QUALIFIERS:
        if pattern.search(text):
            text = " ".join(pattern.sub(" ", text).split())
            allowed.append(kinds)
    meaning = _quantity(text, level)
    if meaning and all(meaning.kind in kinds for kinds in allowed):
        return meaning._replace(qualified=True)
    return None


@functools.lru_cache(maxsize=1024)
def meaning_of(heading: str) -> Meaning | None:
    """Return what a column with this heading holds, or None if the heading is not recognised."""
    if len(heading) > _LONGEST or _OUR_OWN.fullmatch(heading):
        return None
    if _NEGATED.search(heading):
        return None
    text = _dashed(heading)
    if _NO_DIRECTION.fullmatch(PUNCTUATION.sub("", text)):
        return Meaning(TWO_SIDED)
    text = re.sub(r"(one|two|(?<![0-9])[12])[ _.-]?(sided|tailed)", r" \1sided ", text)
    level = None
    if stated := _LEVEL.search(re.sub("[12]sided|chi2|χ2", lambda m: "~" * len(m[0]), text)):
        level = _fraction(stated["number"], bool(stated["percent"]))
        text = f"{text[: stated.start()]} {text[stated.end() :]}"
        if not _spaced(text) and stated["percent"]:  # R's confint has the columns 2.5 % and 97.5 %
            return Meaning("lower" if level < 0.5 else "upper", level)
    text = _spaced(text)
    text, one = _ONE_SIDED.subn("", text)
    text, two = _TWO_SIDED.subn("", text)
    text, squared = _words(_CHI_SQUARE).subn("", text)
    text, forward = _FORWARD.subn("", re.sub(" (arm|group)(?![a-z])", r"\1", text))
    text, backward = _BACKWARD.subn("", text)
    text = " ".join(text.split())
    if one + two == 1 and level is None and text in ("", "sig"):  # "H1 (two-sided)", or SPSS's
        text = "p"
    meaning = _quantity(text, level) or _among_qualifiers(text, level)
    if meaning is None:
        return None
    kind = meaning.kind
    if kind == "p" and (two or squared) and not one:
        kind = TWO_SIDED
    elif squared or (two and kind not in (*RATIOS, *PRECISIONS)) or (one and kind not in _TESTED):
        return None
    # Which way a difference or a test shows benefit cannot be told from the order of the arms.
    if (backward and kind not in (*RATIOS, *PRECISIONS, TWO_SIDED)) or (
        forward and kind not in (*_TESTED, *_EFFECTS)
    ):
        return None
    qualified = meaning.qualified or bool(two or forward or backward)
    return Meaning(kind, level, qualified, bool(one), bool(backward))


def names_a_result(heading: str) -> bool:
    """Return True if a heading has a word such as "p" or "ratio", whatever else it has."""
    return bool(_RESULT_WORDS.search(_spaced(heading)) or _NO_RESULT.search(_spaced(heading)))


def might_be_count(heading: str, texts: Sequence[str]) -> bool:
    """Return True if a column with this heading and these cells might hold a trial's counts."""
    return any(map(is_numeric, texts)) and bool(_COUNT_WORDS.search(_spaced(heading)))


def might_be_result(heading: str, texts: Sequence[str]) -> bool:
    """Return True if a column with this heading and these cells might hold a test or an effect."""
    words = _spaced(heading)
    numbers = [numerals(text) for text in texts if is_numeric(text)]
    if not numbers or _OUR_OWN.fullmatch(heading):
        return False
    if _NO_RESULT.search(words):  # but a bound has no confidence interval
        return "ci" in words.split() and "interaction" not in words
    if _PLAIN_WORDS.search(words):  # a median may have an interval too
        return bool(_RESULT_WORDS.search(_words("ci|lower|upper|estimate|or").sub("", words)))
    fractions = any(re.match(r"[<>=+ -]*[0-9]*[.,][0-9]+(?![0-9.])", text) for text in numbers)
    return fractions or names_a_result(heading)


def why_no_p_value(heading: str) -> str | None:
    """Return why a heading that speaks of a test does not give its result, or else None."""
    words = _spaced(heading)
    if _NO_RESULT.search(words):
        return f"{heading!r} is not the result of a hypothesis's test."
    if not (_words(_P_WORDS).search(words) or "z" in words.split()):
        return None
    if _ADJUSTED.search(words):
        return f"{heading!r} is not a nominal p-value, unless it is adjusted for covariates alone."
    if _TWO_SIDED.search(words):
        return f"{heading!r} is two-sided, and has words that may change its meaning."
    return f"{heading!r} has words that may change its meaning."


def speaks_of_two_sides(note: str) -> bool:
    """Return True if a title or a note seems to say that the p-values are two-sided."""
    words = _spaced(note)
    of_others = r" (\S+ ){0,2}?(cis?|confidence|alpha|significance|level)\b"
    return not _ONE_SIDED.search(words) and any(
        not re.match(of_others, words[said.end() :]) and _words("p|tests?|log rank").search(words)
        for said in _TWO_SIDED.finditer(words)
    )
