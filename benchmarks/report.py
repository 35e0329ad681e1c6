"""Timings as a Markdown table, with a column for each peer."""

from timing import OURS, SPLITMIX


def figure(x):
    return f"{float(f'{x:.2g}'):g}"


def duration(ns):
    unit, size = next((u, s) for u, s in (("ms", 1e6), ("µs", 1e3), ("ns", 1)) if ns >= s or s == 1)
    return f"{figure(ns / size)} {unit}"


def ratio(peer, own):
    """A loss is in bold."""
    if peer is None:
        return ""
    times = peer["ratio"] / own["ratio"]
    return figure(times) if times >= 1 else f"**{figure(times)}**"


def table(results):
    """The lines of the table. `results` has what `measure` found for each row."""
    names = dict.fromkeys(name for found in results.values() for name in found)
    peers = [name for name in names if name not in (OURS, SPLITMIX)]
    yield f"| work | jaxsim | compile | {' | '.join(peers)} |"
    yield "|---|--:|--:|" + "--:|" * len(peers)
    for work, found in results.items():
        for name, ending in ((OURS, ""), (SPLITMIX, ", splitmix")):
            if (own := found.get(name)) is not None:
                cells = [work + ending, duration(own["ns"]), f"{own['compile']:.1f} s"]
                cells += [ratio(found.get(peer), own) for peer in peers]
                yield f"| {' | '.join(cells)} |"
