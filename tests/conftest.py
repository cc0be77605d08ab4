import os

import pytest
from hypothesis import settings

import optmodels as om
from references import MROZ_IV

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def mroz():
    """The 428 women who work."""
    return om.data.load("mroz").query("inlf == 1")


@pytest.fixture
def wage_model(mroz):
    return om.LinearIV(MROZ_IV, mroz)
