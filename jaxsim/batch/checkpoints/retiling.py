"""Moving a sweep's paused replicas into the blocks of another chunk size or mesh."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..arguments.sweep import Sweep
from ..running.accumulator import Progress


class BlockForm(NamedTuple):
    """A block is padded to so many `rows`, which are cut into equal `shares` for the devices."""

    rows: int
    shares: int

    def cases(self, sweep: Sweep, rows: range) -> list[tuple[int, int]]:
        """For each case of a block of these `rows`: its row, and its number within that row."""
        is_whole = len(rows) == sweep.rows == self.rows and self.shares == 1
        partners = np.broadcast_to(sweep.of_partners(np.arange(sweep.rows)), sweep.rows)
        padded, cases = np.minimum(rows.start + np.arange(self.rows), rows.stop - 1), []
        for share in padded.reshape(self.shares, -1).tolist():
            cases += [(row, i) for i in range(sweep.cases_per_row) for row in share]
            if sweep.paired and not is_whole:
                cases += [
                    (partners[row], 0) for row in (share[:1] if sweep.are_adjacent else share)
                ]
        return cases


def retiled(part: Progress, sweep: Sweep, old: BlockForm, new: BlockForm) -> Iterator[Progress]:
    """The progress of a block of the `old` form, as that of one or more of the `new` form."""
    if not part.paused or old == new:
        yield part
        return
    place = {case: i for i, case in enumerate(old.cases(sweep, part.rows))}
    for start in range(0, len(part.rows), new.rows):
        cut = slice(start, start + new.rows)
        order = [place[case] for case in new.cases(sweep, part.rows[cut])]
        paused = (x._replace(leaves=[leaf[:, order] for leaf in x.leaves]) for x in part.paused)
        totals = jax.tree.map(lambda x, cut=cut: x[cut], part.totals)
        yield Progress(totals, part.done, tuple(paused), part.rows[cut])
