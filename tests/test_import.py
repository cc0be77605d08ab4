import shutil
import subprocess
import sys
import sysconfig

import pytest

import optmodels


def test_optional_and_heavy_packages_load_on_use():
    script = "import sys; from optmodels import *; print(*sys.modules)"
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


def test_the_import_alone_loads_nothing_and_dir_lists_every_name():
    script = "import sys, optmodels as om; print('numpy' in sys.modules, *dir(om), om.ipw.IPW)"
    said = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert said[0] == "False"
    assert set(optmodels.__all__) <= set(said)


@pytest.mark.parametrize("line", ["from optmodels import Logit", "import optmodels.games"])
def test_a_program_can_choose_its_start_method_after_the_import(line):
    script = f"{line}; import multiprocessing; print(multiprocessing.get_start_method(True))"
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"None"]


@pytest.mark.parametrize("flag", ["--help", "--version"])
@pytest.mark.parametrize(
    "command",
    [["-m", "optmodels"], [shutil.which("optmodels", path=sysconfig.get_path("scripts"))]],
)
def test_help_loads_no_numerical_library(command, flag):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", *command, flag], capture_output=True, text=True
    )
    assert ran.returncode == 0
    assert "optmodels" in ran.stdout
    loaded = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "optmodels.cli.arguments" in loaded
    assert not loaded & {"numpy", "pandas", "scipy", "pyomo"}
