"""Coverage of 95% intervals and size of 5% tests, on simulated data.

    python benchmarks/calibration.py run DESIGN FOLDER [--draws 200]
    python benchmarks/calibration.py table FOLDER

Each design runs alone and appends one line for each sample to FOLDER/DESIGN.jsonl, so a run can be
stopped and resumed. Sample number s has the seed s. Bootstraps are by the warp-speed method of
Giacomini, Politis and White (2013): one draw for each sample, pooled into one critical value.
"""

import argparse
import json
import warnings
from pathlib import Path

import calibration_designs
import designs_cdm
import designs_clusters
import designs_dynamic
import designs_steps
import numpy as np
import pandas as pd
from calibration_designs import Record

import optmodels as om

DESIGNS = calibration_designs.DESIGNS | designs_cdm.DESIGNS | designs_dynamic.DESIGNS
DESIGNS |= designs_clusters.DESIGNS | designs_steps.DESIGNS
SIZE = 0.05


def run(design, folder, draws):
    path = folder / f"{design}.jsonl"
    folder.mkdir(parents=True, exist_ok=True)
    done = len(path.read_text().splitlines()) if path.exists() else 0
    warnings.simplefilter("ignore", om.OptModelsWarning)
    for seed in range(done, draws):
        record = Record(seed)
        DESIGNS[design](record)
        with path.open("a") as file:
            print(json.dumps(record.entries), file=file)


def rejections(entries):
    """Return the share of rejections, by the p-values or else by the pooled bootstrap draws."""
    if entries["pvalue"].notna().any():
        return (entries["pvalue"] <= SIZE).mean()
    critical = np.quantile(entries["draw"], 1 - SIZE, method="higher")
    return (entries["statistic"] > critical).mean()


def cell(entries, samples, *, coverage):
    """Format a rate with its simulation error, and the count of samples without an answer."""
    entries = entries.dropna(subset=["pvalue", "draw"], how="all")
    if entries.empty:
        return "no answer"
    rate = rejections(entries)
    error = np.sqrt(rate * (1 - rate) / len(entries))
    if entries["pvalue"].isna().all():  # the critical value is simulated too
        rng = np.random.default_rng(0)
        again = (entries.sample(frac=1, replace=True, random_state=rng) for _ in range(400))
        error = np.std([rejections(each) for each in again])
    lost = f" [{samples - len(entries)}]" if len(entries) < samples else ""
    return f"{1 - rate if coverage else rate:.3f} ({error:.3f}){lost}"


def table(path):
    """Print a design's procedures by its parameters and tests, in Markdown."""
    samples = [json.loads(line) for line in path.read_text().splitlines()]
    entries = pd.DataFrame([entry for sample in samples for entry in sample])
    entries = entries.reindex(columns=["procedure", "target", "pvalue", "statistic", "draw"])
    targets = sorted(entries["target"].unique(), key=lambda name: name.endswith(" test"))
    print(f"\n{path.stem}: {len(samples)} samples\n")
    print("| procedure | " + " | ".join(targets) + " |\n" + "|---" * (len(targets) + 1) + "|")
    for procedure, own in entries.groupby("procedure", sort=False):
        cells = {
            target: cell(group, len(samples), coverage=not target.endswith(" test"))
            for target, group in own.groupby("target")
        }
        print(f"| {procedure} | " + " | ".join(cells.get(name, "") for name in targets) + " |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    runner = commands.add_parser("run")
    runner.add_argument("design", choices=DESIGNS)
    runner.add_argument("folder", type=Path)
    runner.add_argument("--draws", type=int, default=200)
    commands.add_parser("table").add_argument("folder", type=Path)
    arguments = parser.parse_args()
    if arguments.command == "run":
        run(arguments.design, arguments.folder, arguments.draws)
    else:
        for file in sorted(arguments.folder.glob("*.jsonl")):
            table(file)
