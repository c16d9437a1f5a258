"""Saving over a file changes its content alone."""

import os
import stat

import pytest

from skmrt import WCLS, ExternalEffect, report
from skmrt.datasets import make_mrt


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440], ids=oct)
def test_save_keeps_the_permissions_of_an_existing_file(mode, tmp_path):
    model = WCLS("x1").fit(**make_mrt(20, 0, random_state=0).arguments)
    for saved in (ExternalEffect.from_estimator(model, "pilot"), report(model)):
        (path := tmp_path / f"{type(saved).__name__}.txt").write_text("old")
        os.utime(path, (0, 0))
        path.chmod(mode)
        saved.save(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode
        assert path.stat().st_mtime > 0
        assert "x1" in path.read_text()
