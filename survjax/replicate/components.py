"""Names for the numbers in a pytree."""

import jax
import numpy as np

from ..base.types import Host

UNNAMED = "value"  # stands for the path of a number that is the whole tree


def components(tree: object, leading: int = 0) -> dict[str, Host]:
    """Each number's name, such as `coef[1]`, with its values along the leading axes."""
    named = {}
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or UNNAMED
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[leading:]):
            named[name + (str(list(index)) if index else "")] = values[(..., *index)]
    return named
