import hypothesis
import matplotlib
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from tests.support import SHARED, small_trial, unavailable

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=15, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The problems are small, so threads would only wait for each other."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        unavailable("the outside data (../shared/data) is not beside this checkout")
    return SHARED


@pytest.fixture
def heartsteps(shared):
    return pd.read_csv(shared / "heartsteps.csv")


@pytest.fixture
def huch(shared):
    return pd.read_csv(shared / "huch_example.csv")


@pytest.fixture
def df():
    return small_trial()
