import pytest

from skmrt import WCLS
from tests.support import STEPS


@pytest.fixture
def steps(heartsteps):
    """Return a function that fits WCLS to HeartSteps, which gains a 0/1 column."""
    frame = heartsteps.assign(sex=heartsteps["user"] % 2)

    def steps(moderators="1", X=frame, controls="log_steps30pre", **arguments):
        return WCLS(moderators, controls=controls).fit(X, **STEPS | arguments)

    steps.frame = frame
    return steps
