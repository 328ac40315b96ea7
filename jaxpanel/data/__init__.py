"""From files, frames and formulas to checked arrays. Bad input is refused here."""
