"""The headline ratios as a figure."""

from matplotlib.figure import Figure

# The beginnings of the names of the rows that are drawn.
ROWS = (
    "simulate", "sweep", "gene ", "oscillator", "insurance", "Ising", "rare", "queue", "bootstrap",
    "Heston", "inventory", "Reed", "100 reactions", "epidemic", "uniform", "normal", "gamma(",
    "Poisson(",
)  # fmt: skip
PEERS = {
    "jax.random or plain JAX": (("jax.random", "plain JAX"), "o", "#3b75af"),
    "NumPy": (("NumPy",), "s", "#e8a33d"),
    "Numba": (("Numba",), "D", "#d1495b"),
    "MKL": (("MKL",), "^", "#555555"),
}


def draw(results):
    rows = [name for name in results if name.startswith(ROWS) and "outside jit" not in name]
    figure = Figure((8.5, 1.2 + 0.22 * len(rows)), dpi=100, layout="constrained")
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
    panel.set_yticks(range(len(rows)), [row.removeprefix("simulate, a step of ") for row in rows])
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_xlabel("the peer's time over jaxsim's: right of the line, jaxsim is faster")
    panel.invert_yaxis()
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
