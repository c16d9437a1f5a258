"""`python -m tests.release.reopen FILE` checks the fits that a program stored elsewhere."""

import pickle
import sys
import warnings

import pandas as pd
from numpy.testing import assert_allclose
from sklearn.exceptions import InconsistentVersionWarning

from tests.release import fourth_program, program, third_program

if __name__ == "__main__":
    warnings.simplefilter("ignore", InconsistentVersionWarning)
    warnings.filterwarnings("ignore", "The fitted learners of this")
    found = pd.read_pickle(sys.argv[1])
    analyses = program.analyses() | third_program.analyses() | fourth_program.analyses()
    for name, stored in found["pickles"].items():
        model, then, data = pickle.loads(stored), found["figures"][name], analyses[name][1]
        assert_allclose(model.summary().table, then["table"], err_msg=name)
        assert_allclose(model.predict(data["X"].iloc[:40:3]), then["predict"], err_msg=name)
    print(f"{len(found['pickles'])} stored fits give their summaries and predictions.")
