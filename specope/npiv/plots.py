"""Pictures of a fitted spectral model. Each returns a matplotlib figure and opens no window."""

from typing import TYPE_CHECKING, Any

import numpy as np

from specope.npiv.spectral import AugSpecIV

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _figure(model: AugSpecIV, panels: int = 1) -> tuple["Figure", Any]:
    if not isinstance(model, AugSpecIV):
        raise ValueError(f"`model` is a {type(model).__name__}, but must be AugSpecIV or SpecIV.")
    model._require_fit()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.5) if panels == 1 else (3 * panels, 3), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.xaxis.get_major_locator().set_params(integer=True)
    return figure, axes


def _ranks(values: Any) -> range:
    return range(1, len(values) + 1)


def plot_spectrum(model: AugSpecIV) -> "Figure":
    """The learned operator's singular values, beside the features' held-out correlations."""
    figure, (axes,) = _figure(model)
    learned, correlations = model.singular_values_, model.correlations_
    axes.plot(_ranks(learned), learned, "o-", label=f"learned operator, delta {model.delta_:g}")
    axes.plot(_ranks(correlations), correlations, "s--", label="held-out canonical correlation")
    axes.set(xlabel="singular function (after the constant)", ylabel="singular value")
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.legend(frameon=False)
    return figure


def plot_alignment(model: AugSpecIV) -> "Figure":
    """How much of h the leading singular functions span. A late rise means misalignment."""
    figure, (axes,) = _figure(model)
    axes.plot(_ranks(model.cumulative_alignment_), model.cumulative_alignment_, "o-")
    axes.set(xlabel="leading singular functions used", ylabel="estimated variance of h spanned")
    axes.axhline(0, color="0.8", linewidth=0.8)
    return figure


def plot_delta_path(model: AugSpecIV) -> "Figure":
    """What each selector sees along the grid, with the chosen delta and any rejected fits."""
    titles = {
        "alignment": "estimated alignment",
        "spectral_loss": "spectral loss",
        "explained": "share of y that psi explains",
        "stage2_loss": "held-out stage-2 loss",
    }
    figure, panels = _figure(model, len(titles))
    path = model.path_
    places, rejected = np.arange(len(path.deltas)), path.column("plausible") == 0
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        values = path.column(name)
        bars = path.stage2_stderr if name == "stage2_loss" else None
        axes.errorbar(places, values, bars, fmt="o-")
        axes.axvline(
            np.searchsorted(path.deltas, model.delta_), color="0.5", ls=":", label="chosen"
        )
        if rejected.any():
            axes.plot(places[rejected], values[rejected], "rx", markersize=12, label="rejected")
        axes.set_xticks(places, [f"{delta:g}" for delta in path.deltas])
        axes.set(xlabel="delta", title=title)
    panels[0].legend(frameon=False)
    return figure
