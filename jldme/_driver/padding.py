"""The sizes that samples and blocks are padded to, so that a new n seldom compiles anything."""

import math

from jldme._rows.blocks import Blocks
from jldme._rows.interface import Rows

# Arrays this small are so quick to work on that a smaller program is not worth compiling.
_FEWEST_ROWS, _FEWEST_VALUES = 16, 2**14
# Beyond this many values, doubling an array would cost more than a compilation.
_MANY_VALUES = 2**23
# The usual number of values in a block, and the most: 16 and 256 MB in float32.
_USUAL_BLOCK, _LARGEST_BLOCK = 2**22, 2**26
# Float32 sums over more rows than this would lose their last terms.
_MOST_ROWS_IN_A_BLOCK = 2**18


def padded_size(n: int, values: int) -> int:
    """The size that n rows are padded to, if each stands for so many values of work.

    That is the next power of two, or for much work the next of four sizes in each doubling.
    """
    n = max(n, _FEWEST_ROWS, _FEWEST_VALUES // values)
    power = 1 << (n - 1).bit_length()
    step = power if power * values <= _MANY_VALUES else power // 8
    return -(-n // step) * step


def cut(X: Rows, *, wanted: int = 1, least: int = 1, progress: bool = False) -> Blocks:
    """Cut X into equal blocks, of the `wanted` number of rows or more if memory allows.

    If X has no more than `least` rows, its one block is padded to just that size.
    """
    n, d = X.shape
    most = max(min(max(_USUAL_BLOCK // d, wanted), _LARGEST_BLOCK // d, _MOST_ROWS_IN_A_BLOCK), 1)
    length = math.ceil(n // X.lanes / math.ceil(n / most))
    count = math.ceil(n // X.lanes / length)
    # Every block pays for the padding, so their number counts as work.
    size = least if count == 1 and n <= least else padded_size(X.lanes * length, d * count)
    return Blocks(lanes=X.lanes, count=count, length=length, size=size, progress=progress)
