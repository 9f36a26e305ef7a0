"""The charts of the benchmark page."""

from typing import Any

import harness
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots


def speed(rows: list[harness.Row]) -> Any:
    figure = go.Figure()
    for scheme in dict.fromkeys(row["scheme"] for row in rows):
        own = [row for row in rows if row["scheme"] == scheme]
        ratios = [row["ratio"] for row in own]
        figure.add_bar(name=scheme, x=[row["problem"] for row in own], y=ratios, text=[f"{r:.0f}" for r in ratios])
    return figure.update_traces(textposition="outside").update_layout(yaxis_title="times faster than hj_reachability")


def accuracy(rows: list[harness.Row]) -> Any:
    dimensions = sorted({row["axes"] for row in rows})
    figure = make_subplots(cols=len(dimensions), subplot_titles=[f"{axes}D pursuit" for axes in dimensions])
    for column, axes in enumerate(dimensions, 1):
        for scheme, colour in zip(dict.fromkeys(row["scheme"] for row in rows), qualitative.Plotly):
            own = [row for row in rows if (row["axes"], row["scheme"]) == (axes, scheme)]
            figure.add_scatter(x=[row["seconds"] for row in own], y=[row["error"] for row in own], name=scheme,
                               line_color=colour, showlegend=column == 1, row=1, col=column)  # fmt: skip
    figure.update_xaxes(type="log", title="seconds", dtick=1)
    return figure.update_yaxes(type="log", dtick="D2").update_layout(yaxis_title="mean error near the set's edge")


def save(name: str, figure: Any, update_docs: bool) -> None:
    figure.update_layout(template="plotly_white", width=860, height=400, margin={"t": 40, "b": 50, "r": 20})
    figure.write_html(harness.BENCH / "results" / f"{name}.html")
    if update_docs:
        figure.write_image(harness.ROOT / "docs" / f"{name}.png")
