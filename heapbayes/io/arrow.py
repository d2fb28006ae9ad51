"""Arrow's tables in files and in memory, and other libraries' data frames by way of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heapbayes.io.names import Wanted
from heapbayes.validate import codebook
from heapbayes.validate.columns import decimals_as_floats
from heapbayes.validate.types import FLOATS_EXACT_BELOW

KINDS = ("parquet", "feather", "arrows")


def _without_decimals(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert decimals to floats or integers, or to text if they are too long for those."""
    if column.type.scale:
        return decimals_as_floats(column)
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return column.cast(pa.string())


def _with_string_levels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert the levels of a dictionary column to plain strings."""
    ordered = column.type.ordered
    chunks = []
    for chunk in column.chunks:
        levels = chunk.dictionary.cast(pa.string())
        chunks.append(pa.DictionaryArray.from_arrays(chunk.indices, levels, ordered=ordered))
    return pa.chunked_array(chunks, pa.dictionary(column.type.index_type, pa.string(), ordered))


def _simpler(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert a column to a type that pandas takes well."""
    if pa.types.is_decimal(column.type):
        # pandas would hold decimals as objects, which a formula takes for levels.
        return _without_decimals(column)
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        return _with_string_levels(column)
    return column


def _is_exact_as_floats(integers: pa.ChunkedArray) -> bool:
    extremes = pc.min_max(integers).as_py().values()
    return all(extreme is None or abs(extreme) < FLOATS_EXACT_BELOW for extreme in extremes)


def _nullable_integers(integers: pa.ChunkedArray) -> Any:
    if integers.type == pa.uint64():
        dtype = pd.UInt64Dtype()
    else:
        integers = integers.cast(pa.int64())
        dtype = pd.Int64Dtype()
    return integers.to_pandas(types_mapper={integers.type: dtype}.get).array


def _to_pandas(table: pa.Table, keep_whole: bool) -> pd.DataFrame:
    """Convert a table to pandas.

    Integers with nulls become floats only without `keep_whole`, and where that is exact.
    """
    columns = [_simpler(column) for column in table.columns]
    table = pa.table(columns, table.column_names, metadata=table.schema.metadata)
    frame = table.to_pandas(date_as_object=False)
    labels = frame.attrs.pop(codebook.LABELS, None)
    if labels:
        # pandas stores them as JSON, which makes the codes text.
        frame.attrs[codebook.OTHER_LABELS] = labels
    has_named_index = any(frame.index.names)
    frame = frame.reset_index(drop=not has_named_index)
    for name, column in zip(table.column_names, columns, strict=True):
        if not column.null_count or list(frame.columns).count(name) != 1:
            continue
        if pa.types.is_boolean(column.type) and keep_whole:
            frame[name] = frame[name].astype("boolean")
        became_floats = pa.types.is_integer(column.type) and frame[name].dtype.kind == "f"
        if became_floats and (keep_whole or not _is_exact_as_floats(column)):
            frame[name] = _nullable_integers(column)
    return frame


def _names_to_read(schema: pa.Schema, wanted: Wanted) -> list[str] | None:
    """The wanted columns as the file spells them; None for all."""
    if not wanted.only:
        return None
    names = schema.names
    return [names[i] for i in wanted.positions(names)]


def _read_parquet(file: pa.NativeFile, wanted: Wanted) -> pa.Table:
    from pyarrow import parquet

    source = parquet.ParquetFile(file)
    return source.read(_names_to_read(source.schema_arrow, wanted), use_pandas_metadata=True)


def _read_stream(file: pa.NativeFile, wanted: Wanted) -> pa.Table:
    stream = pa.ipc.open_stream(file)
    positions = wanted.positions(stream.schema.names)
    schema = stream.schema.empty_table().select(positions).schema
    batches = (batch.select(positions) for batch in stream)
    return pa.Table.from_batches(batches, schema)


def _read_feather(file: pa.NativeFile, wanted: Wanted) -> pa.Table:
    from pyarrow import feather

    if file.read(4) == b"FEA1":
        # The first version has no schema apart from its columns.
        table = feather.read_table(file)
        return table.select(wanted.positions(table.column_names))
    schema = pa.ipc.open_file(file).schema
    return feather.read_table(file, _names_to_read(schema, wanted))


def read_arrow(path: Path, kind: str, wanted: Wanted) -> pd.DataFrame:
    """Read a Parquet file, a Feather file or an Arrow stream."""
    with pa.OSFile(str(path)) as file:
        if kind == "parquet":
            table = _read_parquet(file, wanted)
        elif kind == "arrows":
            table = _read_stream(file, wanted)
        else:
            table = _read_feather(file, wanted)
    return _to_pandas(table, keep_whole=False)


def _order_polars_levels(frame: pd.DataFrame, schema: Mapping[str, Any]) -> None:
    """Give the factors of a polars table the order of levels that polars itself sorts by."""
    for name, dtype in schema.items():
        if isinstance(dtype, nw.Enum):
            frame[name] = frame[name].cat.set_categories(dtype.categories, ordered=True)
        elif dtype == nw.Categorical:
            # polars sorts these as text; the order in which it holds them is an accident.
            used_levels = sorted(frame[name].dropna().unique())
            frame[name] = frame[name].cat.set_categories(used_levels, ordered=False)


def from_other(data: Any, wanted: Wanted) -> pd.DataFrame | None:
    """The wanted columns of a polars or Arrow table, lazy or not; None if `data` is no table."""
    if isinstance(data, pa.RecordBatch | pa.RecordBatchReader):
        data = pa.table(data)
    table = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        return None
    names = table.collect_schema().names()
    table = table.select([names[i] for i in wanted.positions(names, exact=True)])
    eager = table.collect() if isinstance(table, nw.LazyFrame) else table
    frame = _to_pandas(eager.to_arrow(), keep_whole=True)
    if eager.implementation.is_polars():
        _order_polars_levels(frame, eager.schema)
    return frame


def as_column(values: Any) -> Any:
    """A polars or Arrow column as a pandas one, with its name; anything else as it is."""
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    column = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, pd.Series) or not isinstance(column, nw.Series):
        return values
    frame = from_other(column.to_frame().to_native(), Wanted())
    if frame is None:
        return values
    name = None if column.name == "" else column.name
    return frame.iloc[:, 0].rename(name)
