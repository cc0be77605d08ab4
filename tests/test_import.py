import subprocess
import sys


def test_optional_and_heavy_packages_load_on_use():
    script = "import sys, optmodels; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "optmodels.production" in loaded
    later = {
        "matplotlib",
        "joblib",
        "tqdm",
        "unopy",
        "pounce",
        "openpyxl",
        "polars",
        "pyomo.environ",
    }
    assert not loaded & later
