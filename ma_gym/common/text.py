"""Users' text, such as a policy's name, made safe to put in a table or a plot."""

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# What fits one column of a two-column paper, in type of 8 points.
_COLUMN_CHARACTERS, _PAGE_ROWS = 60, 48
_LABEL_CHARACTERS, _HEADING_CHARACTERS = 22, 12

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "\n": " ",
}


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
    """`text` with LaTeX's special characters escaped."""
    return re.sub(r"[\\~^#$%&_{}<>|±\n]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text)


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
