"""What historians and laboratory systems call their columns, and the rows that hold no readings."""

from __future__ import annotations

import re
from unicodedata import normalize

REMARKS = ("description", "comment", "comments", "note", "notes", "remarks")  # Columns of a list that are not read.
QUALITY = (
    "(?:(?:ip trend|opc(?: ?(?:da|ua))?|data|value|parameter|collection|result|sample|tag) ?)?"
    "(?:quality|qual|q?status)(?: ?(?:code|detail|flags?|string|text))?"
    "|(?:is ?)?(?:good|valid|bad|questionable)|validity|confidence|conf|data ?integrity|qc"
    "|(?:percent|pct|%) ?good|qualifier"
    "|qualität|qualité|calidad|qualidade|güte"
)
# Words that head a row of settings or of statistics.
LABEL = (
    r"(?:(?:grand|sub|daily|shift|eu|eng|range|scale|raw)[ _.]?)?"
    r"(?:totals?|sum|summe|gesamt|average|avg|mean|mittelwert|moyenne|promedio|median|min|minimum|max|maximum|count"
    r"|std\.? ?dev\.?|stdev|std|standard deviation|variance|range|zero|span|typical ?value|sigma|spec|target"
    r"|(?:low|high|lo|hi|lower|upper)(?: ?(?:limit|range|scale|eng|eu))?|(?:comp|exc) ?(?:dev|max|min)|dead ?band):?"
)
_ROLES = {
    "time": (
        "(ip trend |t )?(time( ?stamp)?|stamp)|date( ?time)?|ts|zeit(stempel)?|datum|fecha|elapsed( time)?"
        "|(elapsed|time) (ms|s|secs?|seconds|mins?|minutes|h|hrs?|hours|d|days)"
    ),
    "tag": (
        "(tag|(sample |sampling |pi ?)?point|var|variable|sensor|item|node|signal|channel|instrument|parameter"
        "|attribute|analysis|analyte|component|test|property)( ?(name|id|path|key))?|name|path|location"
        "|data source|field|messstelle"
    ),
    "value": (
        "(ip trend |var ?|v|tag ?|float ?|int ?|double ?|num ?|numeric ?|result ?|measured ?)?value"
        "|val|reading|(numeric |formatted |final )?(result|entry)|measurement|(mess)?wert|valor|valeur"
    ),
    "quality": QUALITY,
    "units": "(eng(ineering)? ?|result )?units?( of measure| ?abbreviation)?|uom|eu|einheit",
    "note": "substituted|annotated",
}


def fold(name: object) -> str:
    """A name without the differences of case and spacing that exports introduce."""
    return " ".join(normalize("NFKC", str(name)).split()).casefold()


def words_of(name: str) -> str:
    """A column's name as plain words, without its units."""
    return fold(re.sub(r"[_/]", " ", re.sub(r"[\[(].*[\])]$", "", name)))


def stem(name: str) -> str:
    """A name without its units, or the suffix that marks a tag's value, as in `FI-101.PV` or `FI-101 - Value`."""
    return re.sub(r"[ ._:/-]+(valuey?|snapshot|pv(\.cv)?)$| [\[(].*[\])]$", "", fold(name))


def short_names(name: str) -> set[str]:
    """The tags that a name may stand for: without its suffix, and without the server or folders before it."""
    return {stem(name), *(re.split(r"[\\/|=]|^\[.*?\]", whole)[-1].strip() for whole in (fold(name), stem(name)))}


def role(name: str) -> str | None:
    """What a column of this name holds, if not a tag's readings."""
    words = words_of(name)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def suggests_time(name: str) -> bool:
    """Whether a column may hold times. A residence time has such a name too, so its cells must decide."""
    return role(name) == "time" or bool(re.search("time|date|stamp|epoch|unix|utc|zeit|datum|heure|hora", fold(name)))


def is_label(text: str) -> bool:
    return re.fullmatch(LABEL, fold(text)) is not None
