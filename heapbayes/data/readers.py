"""Tables from files."""

import os
from collections.abc import Sequence

import pandas as pd

type Data = pd.DataFrame | str | os.PathLike[str]


def as_frame(data: Data, wanted: Sequence[str]) -> pd.DataFrame:
    return data if isinstance(data, pd.DataFrame) else pd.read_csv(data)
