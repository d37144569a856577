"""Files as people save them, read into frames."""

from jaxph._files.hmd_pair import read_hmd
from jaxph._files.table import read_table

__all__ = ["read_hmd", "read_table"]
