"""Run the benchmarks, from the root of the repository."""

import argparse
import os
from pathlib import Path

# Before NumPy loads, so that every contestant has one thread.
os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "RAYON", "NUMBA")})

from benchmarks.calibration import study
from benchmarks.speed import (
    absorbed,
    arrays,
    many_fits,
    moments,
    papers,
    production,
    programs,
    regressions,
)
from benchmarks.timing import alone

MODULES = moments, regressions, absorbed, many_fits, arrays, programs, papers, production
JOBS = {job.__name__: job for module in MODULES for job in module.JOBS}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    speed = commands.add_parser("speed", help="time some jobs")
    speed.add_argument("jobs", nargs="+", choices=["all", *JOBS], metavar="JOB", help="%(choices)s")
    calibrate = commands.add_parser("calibrate", help="add a design's samples to a folder")
    calibrate.add_argument("design", choices=study.DESIGNS)
    calibrate.add_argument("folder", type=Path)
    calibrate.add_argument("--draws", type=int, default=200)
    commands.add_parser("coverage", help="print a folder's tables").add_argument(
        "folder", type=Path
    )
    arguments = parser.parse_args()
    if arguments.command == "speed":
        for name in JOBS if "all" in arguments.jobs else arguments.jobs:
            alone(JOBS[name])
    elif arguments.command == "calibrate":
        study.run(arguments.design, arguments.folder, arguments.draws)
    else:
        for path in sorted(arguments.folder.glob("*.jsonl")):
            study.table(path)


if __name__ == "__main__":
    main()
