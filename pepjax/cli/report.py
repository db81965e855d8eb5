"""A fit as one HTML page that needs no other file, and runs no script."""

import base64
import html
import io
from typing import Any

import matplotlib
import matplotlib.pyplot as plt

from pepjax.cli.coefficients import shown
from pepjax.plot.overview import pictures_for
from pepjax.posterior.fit import Fit
from pepjax.posterior.summary import html_table

_MOST_ROWS = 400
"""Of coefficients: about ten screens, past which a page is no longer read."""

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; color: #1a1a1a; background: white; overflow-wrap: anywhere; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 1.5rem; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #ddd; vertical-align: top; }
img { max-width: 100%; }
</style>
"""


def report_page(fit: Fit, source: str) -> str:
    matplotlib.use("agg")
    title = html.escape(f"Variable selection in {source}")
    caption, coefficients = shown(fit.coef(signs=True), _MOST_ROWS)
    rows = [
        [str(name), *(f"{value:.4g}" for value in row)] for name, row in coefficients.iterrows()
    ]
    parts = [
        f"{_HEAD}<title>{title}</title>\n</head>\n<body>\n<h1>{title}</h1>",
        fit._repr_html_(),
        html_table(caption, ["column", *coefficients.columns], rows),
        *(_picture(name, draw(fit).figure) for name, draw in pictures_for(fit).items()),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _picture(name: str, figure: Any) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=150)
    width = round(100 * figure.get_figwidth())
    plt.close(figure)
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<h2>{name}</h2>\n<img alt="{name}" width="{width}" src="data:image/png;base64,{data}">'
