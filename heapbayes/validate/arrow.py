"""Arrow's tables in files and in memory, and other libraries' data frames by way of them."""

from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heapbayes.validate import codebook
from heapbayes.validate.names import Wanted

KINDS = ("parquet", "feather", "arrows")


def decimals_as_floats(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """The floats that typing the digits gives. Arrow's direct cast makes 2.30 a little less."""
    return values.cast(pa.string()).cast(pa.float64())


def _simpler(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """pandas would hold decimals as objects, which a formula takes for levels."""
    kind = column.type
    if pa.types.is_decimal(kind):
        if kind.scale:
            return decimals_as_floats(column)
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:
            return column.cast(pa.string())
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        chunks = [
            pa.DictionaryArray.from_arrays(
                chunk.indices, chunk.dictionary.cast(pa.string()), ordered=kind.ordered
            )
            for chunk in column.chunks
        ]
        return pa.chunked_array(chunks, pa.dictionary(kind.index_type, pa.string(), kind.ordered))
    return column


def _to_pandas(table: pa.Table, keep_whole: bool) -> pd.DataFrame:
    """Integers with nulls become floats only without `keep_whole`, and where that is exact."""
    columns = list(map(_simpler, table.columns))
    table = pa.table(columns, table.column_names, metadata=table.schema.metadata)
    frame = table.to_pandas(date_as_object=False)
    if labels := frame.attrs.pop(codebook.LABELS, None):
        # pandas stores them as JSON, which makes the codes text.
        frame.attrs[codebook.OTHER_LABELS] = labels
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name, column in zip(table.column_names, columns, strict=True):
        if not column.null_count or list(frame.columns).count(name) != 1:
            continue
        if pa.types.is_boolean(column.type) and keep_whole:
            frame[name] = frame[name].astype("boolean")
        elif pa.types.is_integer(column.type) and frame[name].dtype.kind == "f":
            ends = pc.min_max(column).as_py().values()
            if keep_whole or any(abs(end or 0) >= 2**53 for end in ends):
                unsigned = column.type == pa.uint64()
                values = column if unsigned else column.cast(pa.int64())
                dtype = pd.UInt64Dtype() if unsigned else pd.Int64Dtype()
                frame[name] = values.to_pandas(types_mapper={values.type: dtype}.get).array
    return frame


def read_arrow(path: Path, kind: str, wanted: Wanted) -> pd.DataFrame:
    from pyarrow import feather, parquet

    def chosen(schema: pa.Schema) -> list[str] | None:
        names = schema.names
        return [names[i] for i in wanted.positions(names)] if wanted.only else None

    with pa.OSFile(str(path)) as file:
        if kind == "parquet":
            source = parquet.ParquetFile(file)
            table = source.read(chosen(source.schema_arrow), use_pandas_metadata=True)
        elif kind == "arrows":
            stream = pa.ipc.open_stream(file)
            places = wanted.positions(stream.schema.names)
            schema = stream.schema.empty_table().select(places).schema
            table = pa.Table.from_batches((batch.select(places) for batch in stream), schema)
        elif file.read(4) == b"FEA1":  # the first version has no schema apart from its columns
            table = feather.read_table(file)
            table = table.select(wanted.positions(table.column_names))
        else:
            table = feather.read_table(file, chosen(pa.ipc.open_file(file).schema))
    return _to_pandas(table, keep_whole=False)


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
        for name, kind in eager.schema.items():
            if isinstance(kind, nw.Enum):
                frame[name] = frame[name].cat.set_categories(kind.categories, ordered=True)
            elif kind == nw.Categorical:
                # polars sorts these as text; the order in which it holds them is an accident.
                used = sorted(frame[name].dropna().unique())
                frame[name] = frame[name].cat.set_categories(used, ordered=False)
    return frame


def as_column(values: Any) -> Any:
    """A polars or Arrow column as a pandas one, with its name; anything else as it is."""
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    column = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, pd.Series) or not isinstance(column, nw.Series):
        return values
    frame = from_other(column.to_frame().to_native(), Wanted())
    return values if frame is None else frame.iloc[:, 0].rename(column.name or None)
