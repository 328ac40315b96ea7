"""Reading data files as people save them.

An untidy file gives the same table as a tidy one would, with a note for each repair or guess. Where
it can be read in two ways, the error names the option that decides between them.
"""
