"""Cutting a sweep into blocks of rows. A chunk is then some replicas of every row in a block."""

from typing import NamedTuple

import numpy as np

from ..arguments.options import Options
from ..stepping.pace import Pace, power_of_two
from .devices import Devices, device_count
from .job import Job

# With this many replicas of each row in a chunk, merging the rows' totals costs next to nothing.
_REPLICAS = 1024
# Each block of paired rows runs row 0 as well, so it should not be too small.
_FEWEST_PAIRED, _AMPLY_PAIRED = 8, 64


class Tiling(NamedTuple):
    """Blocks of `rows` rows. `chunk` and `pace` count the replicas of one row."""

    rows: int
    devices: Devices
    chunk: int | None
    pace: Pace

    def job_for(self, job: Job, rows: range) -> Job:
        """The job of a block, which is padded with its last row if it is short."""
        if len(rows) == job.rows == self.rows and not self.devices.by_rows:
            return job
        return job.for_rows(np.minimum(rows.start + np.arange(self.rows), rows.stop - 1))


def _ceiling(a: int, b: int) -> int:
    return -(-a // b)


def tiling_for(job: Job, count: int, options: Options, pace: Pace, given: int = 0) -> Tiling:
    """For `count` replicas of each row. `options` and `pace` count those of all rows together.

    The rows of a block may be `given`.
    """
    if (sweep := job.sweep) is None:
        return Tiling(1, Devices(options.mesh), options.chunk, pace)
    total, groups = device_count(options.mesh), count // job.group
    # The work of the busiest device, if they share out the rows or the replicas.
    by_rows = (_ceiling(job.rows, total) + sweep.paired) * groups
    by_replicas = job.rows * _ceiling(groups, total)
    many_rows = job.rows >= _REPLICAS * total and count < _REPLICAS
    devices = Devices(options.mesh, total > 1 and (by_rows < by_replicas or many_rows))

    limit = max((options.chunk or pace.chunk) // sweep.work_per_row, 1)
    replicas = job.in_groups(min(_ceiling(count, devices.shares), _REPLICAS))
    own_rows = _ceiling(job.rows, total // devices.shares)
    least = min(max(limit // 4, _FEWEST_PAIRED), _AMPLY_PAIRED) if sweep.paired else 1
    rows = max(
        limit // replicas, min(least, max(limit // job.group, 1) if options.chunk else least)
    )
    rows = given * devices.shares // total or _ceiling(own_rows, _ceiling(own_rows, rows))

    chunk = max(limit // rows, 1)
    usual = max(power_of_two(chunk), replicas if replicas <= chunk else 1)
    small = pace.small_chunk and power_of_two(pace.small_chunk // (rows * sweep.work_per_row))
    pace = pace._replace(chunk=usual, small_chunk=small)
    return Tiling(rows * total // devices.shares, devices, options.chunk and chunk, pace)
