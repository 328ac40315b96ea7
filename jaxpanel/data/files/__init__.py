"""Reading data files as people save them.

A file gives the table that its clean form would, with a note for each liberty taken. Where it can
be read in two ways, the refusal names the flag that settles it.
"""

from jaxpanel.data.files.request import Format, Wanted, names_in, tidy_name
from jaxpanel.data.files.source import read_data

__all__ = ["Format", "Wanted", "names_in", "read_data", "tidy_name"]
