"""A Parquet file as a DataFrame."""

from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.parquet

from npi_dist.errors import InputError
from npi_dist.inputs.limits import check_shape, check_unpacked


def read_parquet(path: Path, raw: bytes) -> pd.DataFrame:
    try:
        about = pyarrow.parquet.read_metadata(pyarrow.BufferReader(raw))
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        check_shape(path, max(about.num_rows, sum(group.num_rows for group in groups)), about.num_columns)
        check_unpacked(path, sum(group.total_byte_size for group in groups))
        columns = [about.schema.column(index) for index in range(about.num_columns)]
        # A text that the file holds once is not copied for each row, and lists, which no key takes, are not read.
        texts = [each.path for each in columns if each.physical_type == "BYTE_ARRAY" and not each.max_repetition_level]
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=texts)
        flat = [field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
        frame: pd.DataFrame = file.read(flat, use_threads=False).to_pandas(use_threads=False)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not a Parquet file that can be read ({error}). Write it again") from None
    return frame
