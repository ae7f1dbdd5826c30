"""Recursive feature selection: take the feature with the highest t, project it out of the rest, and repeat."""

import numpy as np

from alcmv_stream.results import Array


def select(features: Array, labels: Array, count: int) -> list[int]:
    """The indices of `count` columns of (n_windows, n_features), in the order chosen.

    Features are ranked by the share of their variance that lies between the classes. For two classes that
    is the order of Student's t; for more, of the F statistic.
    """
    rest = features - features.mean(axis=0)
    rest /= np.maximum(rest.std(axis=0), 1e-12)
    members = labels == np.unique(labels)[:, None]
    contrasts = members / np.sqrt(members.sum(axis=1, keepdims=True))
    chosen: list[int] = []
    for _ in range(min(count, features.shape[1])):
        # The small constant keeps a feature that is nearly all projected out from winning on its rounding.
        totals = np.square(rest).sum(axis=0) + 1e-3 * len(rest)
        shares = np.square(contrasts @ rest).sum(axis=0) / totals
        shares[chosen] = -1
        chosen.append(int(shares.argmax()))
        best = rest[:, chosen[-1]] / max(float(np.linalg.norm(rest[:, chosen[-1]])), 1e-12)
        rest -= np.outer(best, best @ rest)
    return chosen
