"""Users' text, such as a policy's name, made safe to put in a table or a plot."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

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
    """A LaTeX table that needs no extra package."""
    first, *body = (" & ".join(map(latex, row)) + r" \\" for row in (head, *rows))
    # LaTeX would read a row's leading [ or * as an argument of the line break before it.
    body = [re.sub(r"^(?=\s*[\[*])", "{}", line) for line in body]
    lines = [r"\begin{table}[t]", r"\centering", rf"\caption{{{latex(caption)}}}"]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}", r"\hline", first, r"\hline", *body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", "\\end{table}\n"])


def plot_label(text: str) -> str:
    """`text` as a legend entry: not read as mathematics, and not hidden by a leading underscore."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


def _cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
