import pytest

import optmodels as om


@pytest.fixture(scope="session")
def firms():
    return om.data.simulate("game", 1500, types=3)


@pytest.fixture(scope="session")
def game(firms):
    """Return a function that states the simulated game, on other data or with other options."""
    return lambda data=firms, **options: om.Game(
        data, **{**firms.attrs["model"], "sigma": 0.5, **options}
    )


@pytest.fixture(scope="session")
def game_fit(game):
    return game().fit()


@pytest.fixture(scope="session")
def markets():
    return om.data.simulate("entry", 1200)


@pytest.fixture(scope="session")
def entry(markets):
    return lambda data=markets, players=markets.attrs["players"], **options: om.EntryGame(
        players, data, **{"type": "type", **options}
    )


@pytest.fixture(scope="session")
def entry_fit(entry):
    return entry().fit()
