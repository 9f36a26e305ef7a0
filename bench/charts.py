"""The charts of the benchmark page."""

from typing import Any

import harness
from plotly.colors import qualitative
from plotly.subplots import make_subplots


def accuracy(rows: list[harness.Row]) -> Any:
    """Error against time, in a panel for each problem. A solver's line joins the runs that none of its others beat."""
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    figure = make_subplots(rows=2, cols=3, subplot_titles=problems, vertical_spacing=0.16, horizontal_spacing=0.07)
    solvers = list(dict.fromkeys(["split", *(row["solver"] for row in rows)]))
    for number, problem in enumerate(problems):
        for solver, colour in zip(solvers, ["black", *qualitative.Plotly]):
            own = _unbeaten([row for row in rows if (row["problem"], row["solver"]) == (problem, solver)])
            figure.add_scatter(x=[row["seconds"] for row in own], y=[row["error"] for row in own], name=solver,
                               line_color=colour, showlegend=not number,
                               row=number // 3 + 1, col=number % 3 + 1)  # fmt: skip
    figure.update_xaxes(type="log", dtick=1).update_xaxes(title="seconds", row=2)
    return figure.update_yaxes(type="log", dtick="D2", tickformat="~g").update_yaxes(
        title="error at the set's edge", col=1
    )


def _unbeaten(rows: list[harness.Row]) -> list[harness.Row]:
    kept: list[harness.Row] = []
    for row in sorted(rows, key=lambda row: row["seconds"]):
        if not kept or row["error"] < kept[-1]["error"]:
            kept.append(row)
    return kept


def save(name: str, figure: Any, update_docs: bool) -> None:
    figure.update_layout(template="plotly_white", width=960, height=600, margin={"t": 40, "b": 50, "r": 20})
    figure.write_html(harness.BENCH / "results" / f"{name}.html")
    if update_docs:
        figure.write_image(harness.ROOT / "docs" / f"{name}.png")
