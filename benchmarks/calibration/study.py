"""Coverage of 95% intervals and size of 5% tests, on simulated data.

Each design runs alone and appends one line for each sample to FOLDER/DESIGN.jsonl, so a run can be
stopped and resumed. Sample number s has the seed s. Bootstraps are by the warp-speed method of
Giacomini, Politis and White (2013): one draw for each sample, pooled into one critical value.
"""

import json
import warnings

import numpy as np
import pandas as pd

import optmodels as om
from benchmarks.calibration import cdm, clusters, dynamic, games, papers, production, steps
from benchmarks.calibration.papers import Record

MODULES = papers, cdm, clusters, dynamic, games, production, steps
DESIGNS = {name: design for module in MODULES for name, design in module.DESIGNS.items()}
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
