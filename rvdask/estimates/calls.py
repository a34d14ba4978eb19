"""How rows are cut into calls of a model.

A model's last bits may depend on the shape of its argument. So the cuts follow from shapes alone,
and never from timing or from the workers.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from rvdask.core.layout import power_of_two
from rvdask.model.functions import Call
from rvdask.model.outputs import Outputs

#: Yields the outputs of each call, in order.
Evaluate = Callable[[Iterable[Call]], Iterator[Outputs]]

#: A pass has about this many calls at least, so that a slow model can be shared among workers.
_CALLS = 128
#: The fewest rows of a call, and the most of a first one, whose outputs may be of any size.
_LEAST_ROWS, _FIRST_ROWS = 8, 16
#: The most values that a later call returns.
_CALL_VALUES = 2**20


def outputs_of(
    blocks: Iterable[Call], count: int, evaluate: Evaluate
) -> Iterator[tuple[Call, Outputs]]:
    """Yield the calls that some blocks are cut into, without their rows, and their outputs.

    ``count`` is the rows of the whole pass.
    """
    step, later = max(power_of_two(count // _CALLS), _LEAST_ROWS), iter(blocks)
    sent: deque[Call] = deque()

    def cut(blocks: Iterable[Call]) -> Iterator[Call]:
        for block in blocks:
            for start in range(0, len(block.rows), step):
                call = block.part(start, start + step)
                sent.append(replace(call, rows=np.empty((len(call.rows), 0))))
                yield call

    block = next(later)
    # Calls of two lengths expose a model that works along the wrong axis, whatever its width.
    rows = min(step, _FIRST_ROWS) - 1
    head, rest = block.part(0, rows), block.part(rows, len(block.rows))
    (first,) = evaluate(cut([head]))
    yield sent.popleft(), first
    step = min(step, power_of_two(_CALL_VALUES // first.values.shape[1]))
    for outputs in evaluate(cut(chain([rest], later))):
        first.form.check_same(outputs.form)
        yield sent.popleft(), outputs
