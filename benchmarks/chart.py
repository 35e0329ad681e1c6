"""The headline ratios as a figure."""

from matplotlib.figure import Figure

ROWS = (
    "uniform", "normal", "exponential", "gamma(2.5)", "Poisson(5)", "Poisson(1000)",
    "1,000 categories", "tabulated density", "walk step, all devices", "wealth gift, all devices",
)  # fmt: skip
PEERS = {
    "jax.random or plain JAX": (("jax.random", "plain JAX"), "o", "#3b75af"),
    "NumPy or SciPy": (("NumPy", "SciPy"), "s", "#e8a33d"),
    "MKL or tuned Numba": (("MKL", "Numba"), "D", "#d1495b"),
}


def draw(results):
    rows = [name for name in ROWS if name in results]
    figure = Figure((7.5, 4), dpi=110, layout="constrained")
    panel = figure.add_subplot(xscale="log")
    for label, (names, marker, color) in PEERS.items():
        found = [
            (results[row][name]["ratio"], y)
            for y, row in enumerate(rows)
            for name in names
            if name in results[row]
        ]
        if found:
            panel.plot(*zip(*found, strict=True), marker, color=color, label=label)
    panel.axvline(1, color="black", linewidth=1)
    panel.set_yticks(range(len(rows)), [row.removesuffix(", all devices") for row in rows])
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_xlabel("the peer's time over jaxsim's: right of the line, jaxsim is faster")
    panel.invert_yaxis()
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
