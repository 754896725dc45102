"""The classifiers by name."""

from supercharger.classify.base import Classifier
from supercharger.classify.binary_search import BinarySearch
from supercharger.classify.grid import GridOfTries
from supercharger.classify.hierarchical import HierarchicalTrie
from supercharger.classify.linear import Linear
from supercharger.classify.set_pruning import SetPruningTrie

ALGORITHMS: dict[str, type[Classifier]] = {
    "linear": Linear,
    "hierarchical": HierarchicalTrie,
    "set-pruning": SetPruningTrie,
    "grid-of-tries": GridOfTries,
    "binary-search": BinarySearch,
}
