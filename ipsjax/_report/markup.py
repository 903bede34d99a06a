"""The pieces of a self-contained HTML page."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence

from matplotlib.figure import FigureBase

from .plots import DPI, save_figure
from .text import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; display: block; margin: 1rem auto }
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .25rem 1.2rem .25rem 0; text-align: left; border-bottom: 1px solid #eee }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap }
.verdict { font-size: 1.15rem; background: #eef5fb; padding: .8rem 1rem }
.verdict p, .verdict ul { margin: .4rem 0 } canvas { width: 48%; border: 1px solid #ddd }
.half { display: inline-block; vertical-align: top; width: min(100%, 30rem); margin-right: .6rem }
.warnings li { color: #8a3b00 } .note { color: #555; font-size: .9rem }
"""


def tag(name: str, text: object, kind: str = "") -> str:
    """The only way in which text enters the page."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{html.escape(printable(str(text)))}</{name}>"


def bullets(items: Iterable[str], kind: str = "plain") -> str:
    return f'<ul class="{kind}">{"".join(tag("li", item) for item in items)}</ul>'


def table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    kept = [n for n in range(len(head)) if any(row[n] for row in rows)]
    lines = [
        [tag("th", head[n]) for n in kept],
        *([tag("td", row[n]) for n in kept] for row in rows),
    ]
    return f"<table>{''.join('<tr>' + ''.join(line) + '</tr>' for line in lines)}</table>"


def image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def picture(figure: FigureBase, description: str, dpi: int = DPI) -> str:
    save_figure(figure, png := io.BytesIO(), dpi)
    return image(png.getvalue(), description)


def unit_in(unit: str, units: Mapping[str, str], form: str = " {}") -> str:
    """Such as `{length}/{time}` filled in and put into `form`, or nothing if it is not known."""
    try:
        return form.format(unit.format_map(units)) if unit else ""
    except KeyError:
        return ""


def document(title: str, body: Sequence[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )
