"""How the criteria differ on a model that holds stages. Importing this package loads Numba."""

from functools import cache

from planners.exact.criteria.average import Average
from planners.exact.criteria.base import Criterion
from planners.exact.criteria.discounted import Discounted
from planners.exact.criteria.staged.average import StagedAverage
from planners.exact.criteria.staged.discounted import StagedDiscounted
from planners.exact.criteria.staged.total import StagedTotal
from planners.exact.criteria.total import Total

# Any other criterion, such as `Horizon`, is used as it is.
_ON_STAGES = {Discounted: StagedDiscounted, Total: StagedTotal, Average: StagedAverage}


@cache
def on_stages(criterion: type[Criterion]) -> type[Criterion]:
    """``criterion`` for stages. A variant keeps what it overrides, and needs no second class."""
    for plain, staged in _ON_STAGES.items():
        if issubclass(criterion, plain):
            bases = (staged,) if criterion is plain else (criterion, staged)
            return type(staged.__name__, bases, {"table_class": criterion})
    return criterion
