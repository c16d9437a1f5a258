"""Cross-validation for trials."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from skmrt._typing import Array
from skmrt.inputs.options import as_whole, check_count, check_flag
from skmrt.inputs.table import Table
from skmrt.inputs.values import read_labels

__all__ = ["ParticipantKFold"]


class ParticipantKFold(BaseCrossValidator):
    """Hold out whole participants, with each study spread evenly over the folds.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    study : str, optional
        The column of X that holds the study. Leave it out where the search routes `study` here,
        as it does after ``sklearn.set_config(enable_metadata_routing=True)``.
    shuffle : bool, default=False
        Whether to deal the participants at random, and not in the order of their ids.
    random_state : int, optional
        The seed, where `shuffle` is set.

    Examples
    --------
    >>> from skmrt.datasets import make_mrt
    >>> frame = make_mrt(6, 9, random_state=0).frame
    >>> folds = ParticipantKFold(3, study="study").split(frame, groups=frame["user_id"])
    >>> [frame.iloc[test].groupby("study")["user_id"].nunique().tolist() for _, test in folds]
    [[3, 2], [3, 2], [3, 2]]
    """

    __metadata_request__split: ClassVar = {"groups": True, "study": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        study: str | None = None,
        shuffle: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_splits = check_count("n_splits", n_splits, 2)
        self.study = study
        self.shuffle = check_flag("shuffle", shuffle)
        self.random_state = random_state
        if random_state is not None and not shuffle:
            raise ValueError(
                "random_state has no effect without shuffle=True. Set it, or leave the seed out."
            )

    def get_n_splits(
        self, X: Any = None, y: Any = None, groups: Any = None, study: Any = None
    ) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None, study: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of each fold's training and held-out rows.

        Parameters
        ----------
        X : data frame or array
            The rows.
        y : array-like, optional
            Not used.
        groups, study : str or array-like, optional
            As in an estimator's `fit`.

        Yields
        ------
        train, test : ndarray of int
            Positions in X.
        """
        table = Table(X)
        if groups is None and isinstance(table.index, pd.MultiIndex):
            groups = table.index.get_level_values(0)
        if groups is None:
            raise ValueError(
                "ParticipantKFold needs the participants. Pass groups= to the search's `fit`."
            )
        study = self.study if study is None else study
        ids = read_labels(table.argument("groups", groups).values).codes + 1
        studies = (
            0 * ids
            if study is None
            else read_labels(table.argument("study", study).values).codes + 1
        )
        keys, who = np.unique(studies.astype(np.int64) * (ids.max() + 1) + ids, return_inverse=True)
        if len(keys) < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} is more than the {len(keys)} participants. Use fewer "
                "folds."
            )
        order = np.arange(len(keys))
        if self.shuffle:
            order = check_random_state(as_whole(self.random_state)).permutation(order)
        fold = np.argsort(np.lexsort((order, keys // (ids.max() + 1)))) % self.n_splits
        for k in range(self.n_splits):
            yield np.flatnonzero(fold[who] != k), np.flatnonzero(fold[who] == k)
