"""What is true of every sample of probabilities."""

from dataclasses import dataclass

from rvdask.core.arrays import Array
from rvdask.core.guarantee import MeanGuarantee
from rvdask.core.jit import fast_kernel
from rvdask.core.layout import Block
from rvdask.kinds.simplex.laws.base import SUM_TOLERANCE


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbabilityGuarantee(MeanGuarantee):
    """Along the last axis of a row, the values lie in [0, 1] and sum to 1."""

    def violation(self, block: Block, dtype: str) -> str | None:
        vectors = block.values.reshape(-1, self.mean.shape[-1])
        if _count_off_simplex(vectors, SUM_TOLERANCE[dtype]):
            return "a vector has a value outside [0, 1], or does not sum to 1"
        return None


@fast_kernel
def _count_off_simplex(vectors: Array, tolerance: float) -> int:
    count = 0
    for i in range(vectors.shape[0]):
        # Whole numbers of 2**-60 add without rounding, however many states there are.
        total, inside = 0, True
        for j in range(vectors.shape[1]):
            value = vectors[i, j]
            inside &= (value >= 0.0) & (value <= 1.0) & (total < 2**61)
            total += int(value * 2.0**60 + 0.5)
        count += not (inside and abs(total - 2**60) <= tolerance * 2.0**60)
    return count
