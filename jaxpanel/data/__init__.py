"""Reading files, and the ways in which people write times."""
