"""Where an option is exercised, and what a project's owner decides."""

import numpy as np
from matplotlib.figure import Figure

from pipelines.errors import InputError
from pipelines.plots.canvas import COLOURS, literal, new_figure
from trees.contracts import Frontier
from trees.real_options import Decision, ProjectValue


def plot_frontier(frontier: Frontier, *, labels: list[str] | None = None) -> Figure:
    """The exercise frontier against time, one line for each option in a batch.

    Dots are the frontier's nodes. Alternate levels hold different ones, so the line runs between.
    """
    prices, years = (np.asarray(x).reshape(len(x), -1) for x in (frontier.price, frontier.years))
    if labels is not None and len(labels) != prices.shape[1]:
        raise InputError(f"{prices.shape[1]} frontiers need as many labels, not {len(labels)}")
    figure, (axis,) = new_figure()
    for line in range(prices.shape[1]):
        label = literal(labels[line]) if labels else None
        time, price, colour = years[:, line], prices[:, line], COLOURS[line % len(COLOURS)]
        crowded = np.count_nonzero(~np.isnan(price)) > 50
        dots = {"s": 4 if crowded else 20, "alpha": 0.3 if crowded else 1, "linewidths": 0}
        axis.scatter(time, price, color=colour, **dots)
        axis.plot(
            (time[1:] + time[:-1]) / 2, (price[1:] + price[:-1]) / 2, color=colour, label=label
        )
    if np.isnan(prices[:-1]).all():
        axis.text(0.5, 0.5, "Never exercised early", ha="center", transform=axis.transAxes)
    axis.set(xlabel="Years from today", ylabel="Underlying", title="Exercise frontier")
    axis.set_xlim(left=0)
    if labels:
        axis.legend(frameon=False)
    return figure


def plot_decisions(project: ProjectValue) -> Figure:
    """A project's tree, coloured by the best decision at each node."""
    underlying, decisions = np.asarray(project.underlying), np.asarray(project.decisions)
    if decisions.ndim != 2:
        raise InputError("plot one project at a time, not a batch")
    step, node = np.tril_indices(len(decisions))
    value, chosen = underlying[step, node], decisions[step, node]
    size = np.clip(900 / len(decisions), 3, 60)
    figure, (axis,) = new_figure()
    for decision, colour in zip(Decision, ("#c3cbd4", *COLOURS[:5]), strict=True):
        if (here := chosen == decision).any():
            label = decision.name.lower().replace("_", " ")
            axis.scatter(step[here], value[here], s=size, color=colour, label=label, linewidths=0)
    starts = np.asarray(project.starts)[step, node]
    if starts[1:].any():
        ring = {"facecolors": "none", "edgecolors": "#222", "linewidths": 0.6}
        axis.scatter(step[starts], value[starts], s=2 * size, label="start, if waiting", **ring)
    if value.min() > 0 and value.max() > 10 * value.min():
        axis.set_yscale("log")
        axis.yaxis.set_major_formatter("{x:g}")
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set(xlabel="Step", ylabel="Project value without options", title="Best decision")
    axis.legend(frameon=False, loc="upper left")
    return figure
