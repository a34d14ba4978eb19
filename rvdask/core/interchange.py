"""Recognising polars', pyarrow's and other libraries' data, without importing any of them."""

from typing import Any


def is_arrow(data: Any) -> bool:
    """Tell whether a table or a column is to be read through Arrow's protocol.

    pandas' and xarray's objects are not, since that would lose their labels.
    """
    kind = type(data)
    has_protocol = hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "__arrow_c_array__")
    return has_protocol and not hasattr(kind, "iloc") and not hasattr(kind, "coords")
