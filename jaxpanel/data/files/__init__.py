"""Reading data files as people save them.

A file gives the table that its clean form would, with a note for each liberty taken. Where it can
be read in two ways, the refusal names the option that settles it.
"""
