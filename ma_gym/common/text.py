"""Users' text, such as a policy's name, made safe to put in a table or a plot."""

import csv
import io
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# What fits one column of a two-column paper, in type of 8 points.
_COLUMN_CHARACTERS, _PAGE_ROWS = 60, 48
_LABEL_CHARACTERS, _HEADING_CHARACTERS = 22, 12

# What LaTeX can set with no package: in text, in mathematics, and as an accent on a letter.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "°": r"$^\circ$"}
_LATEX |= {"–": "--", "—": "---", "−": "$-$", "‘": "`", "’": "'", "“": "``", "”": "''", "ο": "o"}
_LATEX |= {character: "\\" + character for character in "#$%&_{}"}
_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
_LETTERS = "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi §S"
_LATEX |= {entry[0]: rf"\{entry[1:]}{{}}" for entry in _LETTERS.split()}
_MATHEMATICS = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ρrho ςvarsigma σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi "
    "ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ϵepsilon ϕphi ℓell ±pm ×times ÷div ·cdot ≤leq ≥geq ≠neq "
    "≈approx ∞infty →rightarrow ←leftarrow √surd ∑Sigma ∆Delta †dagger ‡ddagger ★star"
)
_LATEX |= {entry[0]: rf"$\{entry[1:]}$" for entry in _MATHEMATICS.split()}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def csv_table(rows: Iterable[Mapping[str, Any]]) -> str:
    """The rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    rows = list(rows)
    out = io.StringIO()
    writer = csv.DictWriter(out, list({name: None for row in rows for name in row}))
    writer.writeheader()
    for row in rows:
        writer.writerow({name: _cell(value) for name, value in row.items()})
    return out.getvalue()


def counted(counts: Mapping[str, int]) -> str:
    """The counts in words, such as "1 drop, 12 users"."""
    return ", ".join(f"{count:,} {word}{'s' * (count != 1)}" for word, count in counts.items())


def markdown_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table of `rows` under the headings `head`."""
    lines = [head, ["---"] * len(head), *rows]
    return "".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |\n" for line in lines
    )


def markdown_text(text: str) -> str:
    """`text` on one line, with none of it read as markup."""
    entities = {"<": "&lt;", "&": "&amp;"}
    return re.sub(
        r"[\\`*_\[\]$<&]", lambda m: entities.get(m[0], "\\" + m[0]), " ".join(text.split())
    )


def markdown_code(text: str) -> str:
    """`text` on one line, in a code span that none of its own backticks can end."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    space = " " * (len(fence) > 1)
    return f"{fence}{space}{' '.join(text.split())}{space}{fence}"


def printable(text: str) -> str:
    """`text` without the control characters that a terminal would act on. Line breaks stay."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def latex(text: str) -> str:
    """`text` as ASCII that LaTeX sets with no package, and reads no command in.

    A character that LaTeX lacks is written as its code point, with a warning.
    """
    return "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character.replace("\n", " "))
    kind, plain = unicodedata.decomposition(character), unicodedata.normalize("NFKC", character)
    if kind.startswith(("<super>", "<sub>")):
        return rf"${'^' if kind.startswith('<super>') else '_'}{{\mbox{{\tiny {latex(plain)}}}}}$"
    if plain != character:  # Such as a ligature, or the sign for micro.
        return latex(plain)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    code = f"U+{ord(character):04X}"
    advice = f"so the table has {code} in its place. Give the policy another label."
    warnings.warn(f"LaTeX needs a package for {character}, {advice}", stacklevel=1)
    return f"({code})"


def latex_table(caption: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A LaTeX table that needs no extra package, and fits one column of a two-column paper.

    Long headings and labels are wrapped. Columns that do not fit go into further blocks below,
    each with the labels again, and blocks that do not fit the page into further tables.
    """
    grid = [list(head), *map(list, rows)]
    widths = [min(max(len(row[0]) for row in grid), _LABEL_CHARACTERS)]
    for heading, *cells in list(zip(*grid, strict=True))[1:]:
        words = [min(len(word), _LABEL_CHARACTERS) for word in heading.split()]
        widths.append(max([min(len(heading), _HEADING_CHARACTERS), *words, *map(len, cells)]))
    blocks: list[list[int]] = [[0]]
    for index in range(1, len(widths)):
        if blocks[-1][1:] and sum(widths[i] + 2 for i in [*blocks[-1], index]) > _COLUMN_CHARACTERS:
            blocks.append([0])
        blocks[-1].append(index)
    tabulars = [
        _tabular([[(row[i], widths[i]) for i in block] for row in grid]) for block in blocks
    ]
    lines, size = [], max(_PAGE_ROWS // (len(grid) + 3), 1)
    for start in range(0, len(tabulars), size):
        title = latex(caption) + " (continued)" * bool(start)
        lines += [r"\begin{table}[t]", r"\centering", rf"\caption{{{title}}}"]
        lines += [r"\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.15}"]
        lines += ["\n\\par\\medskip\n".join(tabulars[start : start + size]), r"\end{table}"]
    return "\n".join(lines) + "\n"


def _tabular(rows: Sequence[Sequence[tuple[str, int]]]) -> str:
    """Each cell is its text, and the most characters on one of its lines."""

    def stacked(text: str, width: int, side: str) -> str:
        if len(text) <= width:
            return latex(text)
        lines = r"\\{}".join(map(latex, textwrap.wrap(text, width)))
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}"

    sides = "l" + "r" * (len(rows[0]) - 1)
    first, *body = (
        " & ".join(stacked(*cell, side) for cell, side in zip(row, sides, strict=True)) + r" \\"
        for row in rows
    )
    # LaTeX would read a row's leading [ or * as an argument of the line break before it.
    body = [re.sub(r"^(?=\s*[\[*])", "{}", line) for line in body]
    start = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{sides}@{{}}}}"
    return "\n".join([start, r"\hline", first, r"\hline", *body, r"\hline", r"\end{tabular*}"])


def plot_label(text: str) -> str:
    """`text` as a legend entry: not read as mathematics, and not hidden by a leading underscore."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


def _cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
