"""Why a file is not valid TOML, told from the line at which the parser stopped."""

from __future__ import annotations

import re

WINDOWS_PATH = r"A Windows path needs single quotes, as in 'C:\data\export.csv', or forward slashes."
# The first pattern that the line matches gives the advice.
_CAUSES = {
    r"[\u2018\u2019\u201c\u201d]": "Replace the curly quotes with straight ones.",
    r'"[^"]*\\': WINDOWS_PATH,
    r"""(^|[{,])\s*[\w.-]+\[[^=]*\][\w.]*\s*=""": 'A name with brackets needs quotes, as in "A[1]" = 6e9.',
    r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "Write true or false, in small letters.",
    r"=\s*[-+]?\d+,\d+\s*(#.*)?$": "Write numbers with a decimal point, and no mark between the thousands.",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5 or 5.0.",
    r"^\s*[\w-]+\s*:": "Write settings as name = value.",
    r"^\s*(;|//)": "A comment starts with #.",
    r"\{[^}]*$": "A table in braces must end on the line on which it starts.",
    r"=\s*(#.*)?$": "The value is missing.",
    r"""^[^"']*["'][^"']*$""": "A quote is not closed.",
    r"""=\s*(?!true\b|false\b|inf\b|nan\b)(\d+ ?[a-df-zA-DF-Z]|[^\W\d])[^"']*$""": 'Text needs quotes, as in "4h".',
}


def advice(text: str, error: Exception) -> str:
    """The line at fault, and what to do about it if that is plain."""
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", str(error))
    if not place and "end of document" not in str(error):
        return ""
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    if re.search("overwrite|twice|Duplicate", str(error)):
        cause = "That name is given twice. Keep one."
    else:
        cause = next((words for pattern, words in _CAUSES.items() if re.search(pattern, line[:1000])), "")
    return f"The line reads: {line[:100]}\n{cause}".rstrip()
