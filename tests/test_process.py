"""A fit leaves the rest of the program as it found it, in threads too."""

import faulthandler
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import optmodels as om
from optmodels_solvers.filters import filtering
from references import PEERS, assert_named

Solver = om.solvers.Solver
TWO_STEP = PEERS["mroz_working_iv_twostep"]["expected"]["params"]
each_solver = pytest.mark.parametrize(
    ("name", "options"),
    [("ipopt", {"max_cpu_time": 100}), ("scipy", {}), ("pyomo:pounce", {"max_iter": 100})],
)


@pytest.fixture
def restless():
    """Threads take turns very often."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


@each_solver
def test_fits_in_threads_leave_the_streams_and_the_warnings(wage_model, restless, name, options):
    def fit(_):
        return wage_model.fit("twostep", solver=Solver(name, **options), presolve=False)

    streams = sys.stdout, sys.stderr
    with warnings.catch_warnings(record=True, action="always") as heard:
        with ThreadPoolExecutor(4) as pool:
            fits = list(pool.map(fit, range(8)))
        warnings.warn("heard", om.OptModelsWarning, stacklevel=1)
    assert str(heard[-1].message) == "heard"
    assert (sys.stdout, sys.stderr) == streams
    for each in fits:
        assert_named(each.params, TWO_STEP)


def test_a_filter_holds_for_its_own_thread_and_block_alone():
    def warn(text):
        warnings.warn(text, om.OptModelsWarning, stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as heard:
        before = list(warnings.filters)
        with filtering("ignore", om.OptModelsWarning):
            warn("within")
            other = threading.Thread(target=warn, args=["beside"])
            other.start()
            other.join()
        warn("after")
        assert warnings.filters == before
    assert [str(each.message) for each in heard] == ["beside", "after"]


@each_solver
def test_options_work_without_a_console(wage_model, monkeypatch, name, options):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        patch.setattr(sys, "stderr", None)
        fit = wage_model.fit("twostep", solver=Solver(name, **options))
        assert sys.stdout is sys.stderr is None
    assert_named(fit.params, TWO_STEP)


@pytest.mark.skipif(sys.platform == "win32", reason="faulthandler takes no signals on Windows")
def test_a_compiled_handler_of_ctrl_c_stays(wage_model, tmp_path):
    before = signal.signal(signal.SIGINT, lambda *_: None)
    with (tmp_path / "stack").open("w") as stack:
        faulthandler.register(signal.SIGINT, stack, chain=True)
        try:
            wage_model.fit("el")
            signal.raise_signal(signal.SIGINT)
        finally:
            faulthandler.unregister(signal.SIGINT)
            signal.signal(signal.SIGINT, before)
    assert __file__ in (tmp_path / "stack").read_text()
