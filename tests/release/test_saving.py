"""Saving over a file changes its content alone."""

import os
import stat

import pytest

from skmrt import WCLS, ExternalEffect, report
from skmrt._files import write_atomically
from skmrt.datasets import make_mrt


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o640], ids=oct)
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


def test_a_read_only_file_is_kept_and_errors_name_the_users_path(tmp_path):
    path = tmp_path / "final.txt"
    path.write_text("signed off")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only.*final.txt"):
        write_atomically(b"draft", path)
    assert path.read_text() == "signed off"
    (folder := tmp_path / "folder.txt").mkdir()
    with pytest.raises(OSError, match="folder.txt") as error:
        write_atomically(b"draft", folder)
    assert ".tmp" not in str(error.value)
    assert set(tmp_path.iterdir()) == {path, folder}
