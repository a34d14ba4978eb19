"""The inverse of the normal CDF, to full precision and several times as fast as ``ndtri``.

The rational functions are those of Wichura's algorithm AS 241 (Applied Statistics 37, 1988).
A branch for each value would be mispredicted, and would keep the loop from being vectorised.
So every value takes the central formula, and the 15% in the tails are gathered and redone.
"""

import math

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import inline, kernel

_Polynomial = tuple[float, float, float, float, float, float, float, float]

# Numerator and denominator, highest power first.
_CENTRE = (
    (2509.0809287301226727, 33430.575583588128105, 67265.770927008700853, 45921.953931549871457,
     13731.693765509461125, 1971.5909503065514427, 133.14166789178437745, 3.3871328727963666080),
    (5226.4952788528545610, 28729.085735721942674, 39307.895800092710610, 21213.794301586595867,
     5394.1960214247511077, 687.18700749205790830, 42.313330701600911252, 1.0),
)  # fmt: skip
_TAIL = (
    (7.7454501427834140764e-4, 2.2723844989269184583e-2, 0.24178072517745061177,
     1.2704582524523683826, 3.6478483247632046050, 5.7694972214606914055, 4.6303378461565452959,
     1.4234371107496835773),
    (1.0507500716444168432e-9, 5.4759380849953449460e-4, 1.5198666563616457197e-2,
     0.14810397642748007459, 0.68976733498510000455, 1.6763848301838038494, 2.0531916266377588219,
     1.0),
)  # fmt: skip
_FAR_TAIL = (
    (2.0103343992922881327e-7, 2.7115555687434875782e-5, 1.2426609473880784386e-3,
     2.6532189526576123093e-2, 0.29656057182850489123, 1.7848265399172913358,
     5.4637849111641143699, 6.6579046435011037772),
    (2.0442631033899397856e-15, 1.4215117583164458887e-7, 1.8463183175100546818e-5,
     7.8686913114561325910e-4, 1.4875361290850614853e-2, 0.13692988092273580531,
     0.59983220655588793769, 1.0),
)  # fmt: skip

_STRIP = 1024


@inline
def _horner(c: _Polynomial, x: float) -> float:
    high = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
    return (((high * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@kernel
def _ratio(parts: tuple[_Polynomial, _Polynomial], x: float) -> float:
    return _horner(parts[0], x) / _horner(parts[1], x)


@inline
def _from_median(probability: float) -> float:
    return probability - math.copysign(0.5, probability)


@kernel
def to_normal(values: Array) -> None:
    """Replace each probability in a contiguous vector with its normal quantile.

    Probabilities lie strictly between 0 and 1. A negative value -p stands for 1 - p, so that
    the upper tail can be given as precisely as the lower.

    >>> values = np.array([0.5, 0.975, 1e-20, -1e-20])
    >>> to_normal(values)
    >>> values.round(6).tolist()
    [0.0, 1.959964, -9.26234, 9.26234]
    """
    places, kept = np.empty(_STRIP, np.uint64), np.empty(_STRIP)
    depths, tails = np.empty(_STRIP), np.empty(_STRIP)
    for start in range(0, len(values), _STRIP):
        strip = values[start : start + _STRIP]
        count = np.uint64(0)
        for i in range(len(strip)):
            places[count] = i
            count += np.uint64(abs(_from_median(strip[i])) > 0.425)
        for i in range(int(count)):
            kept[i] = strip[places[i]]
            depths[i] = -math.log(min(abs(kept[i]), 1.0 - abs(kept[i])))
        for i in range(int(count)):
            tails[i] = _ratio(_TAIL, math.sqrt(depths[i]) - 1.6)
        for i in range(len(strip)):
            offset = _from_median(strip[i])
            strip[i] = offset * _ratio(_CENTRE, 0.180625 - offset * offset)
        for i in range(int(count)):
            if depths[i] > 25.0:
                tails[i] = _ratio(_FAR_TAIL, math.sqrt(depths[i]) - 5.0)
            strip[places[i]] = math.copysign(tails[i], _from_median(kept[i]))
