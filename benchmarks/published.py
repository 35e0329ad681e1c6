"""Compare SBML files with libRoadRunner's Gillespie solver on one core, in means and in speed."""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import roadrunner

import jaxsim as js

PATHS, PATIENCE = 1000, 10


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def peer_paths(path, species, times):
    """As many as it makes in `PATIENCE` seconds, and the seconds that all would have taken."""
    model = roadrunner.RoadRunner(str(path))
    model.setIntegrator("gillespie")
    model.setSeed(1, False)
    model.getIntegrator().setValue("variable_step_size", False)
    model.timeCourseSelections = list(species)
    paths, start = [], time.perf_counter()
    while len(paths) < PATHS and time.perf_counter() < start + PATIENCE:
        model.resetAll()
        paths.append(np.array(model.simulate(0, times[-1], len(times))))
    return np.array(paths), (time.perf_counter() - start) * PATHS / len(paths)


def compare(path, duration):
    (network, x, params), times = js.read_sbml(path), np.linspace(0, duration, 11)

    def run():
        return network.simulate(js.seed(0), x, PATHS, snapshots=times, params=params)[1]

    (_, first), (result, later) = timed(run), timed(run)
    paths, theirs = peer_paths(path, network.species, times)
    mean, variance = (
        np.transpose([field[name] for name in network.species])
        for field in (result.mean, result.variance)
    )
    error = np.sqrt(np.maximum(variance, paths.var(0)) * (1 / PATHS + 1 / len(paths)))
    gap = np.max(abs(mean - paths.mean(0)) / np.maximum(error, 1e-3))
    cells = f"{duration:,g}", f"{later:.2f}", f"{first - later:.1f}", f"{theirs / later:.1f}"
    print("|", " | ".join([path.stem, *cells, f"{gap:.1f}"]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", metavar="FILE:TIME")
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore", RuntimeWarning)
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_CRITICAL)
    print("| model | to time | seconds | compile | libRoadRunner | largest gap, in errors |")
    for given in parser.parse_args().models:
        path, _, duration = given.rpartition(":")
        compare(Path(path), float(duration))


if __name__ == "__main__":
    main()
