"""Finding the encoding of text."""

import codecs
import contextlib
import re
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from jaxpanel.data.files.request import Format, Wanted
from jaxpanel.errors import DataError, Notes, OptionError

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
    "\ufeff".encode("gb18030"): "gb18030",
}
# The commonest come first. The last five decode almost anything, so one of them is chosen only if
# it spells a column name that the model uses.
_PAGES = (
    *("cp1252", "gb18030", "cp1251", "cp1250", "cp932", "cp949", "cp950", "cp1253", "cp1254"),
    *("mac_roman", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
)
_SAMPLE = 1 << 18


class Encoding(NamedTuple):
    """The encoding to read with, and the `rivals` that fit the bytes of the file as well."""

    name: str
    rivals: tuple[str, ...] = ()

    def check(self, labels: pd.Series, wanted: Wanted, format: Format) -> None:
        """Refuse damaged `labels`, and printed ones that a rival encoding reads differently."""
        # Units and clusters stay apart however their names are misread.
        shown = wanted.covers(str(labels.name), wanted.variables)
        for row, label in labels.dropna().drop_duplicates().items():
            if "\ufffd" in label:
                raise DataError(
                    f"Row {row} of {labels.name!r} is not valid {self.name}: {label!r}. Correct "
                    f"it, or pass {format.option('encoding')}."
                )
            if shown and self.rivals and len(readings := self._readings(label)) > 1:
                choices = (
                    f"{text!r} with {format.option('encoding', page)}"
                    for text, page in readings.items()
                )
                raise DataError(
                    f"The file is not UTF-8, and its code page is unclear: {labels.name!r} holds "
                    f"{', '.join(choices)}. Pass the one that reads correctly."
                )

    def check_columns(
        self, frame: pd.DataFrame, wanted: Wanted, format: Format, notes: Notes
    ) -> None:
        texts = [values for _, values in frame.items() if values.dtype in ("string", "category")]
        if self.rivals and not wanted.names:
            texts.append(pd.Series(frame.columns, name="the header"))
        for labels in texts:
            try:
                self.check(labels, wanted, format)
            except DataError as error:
                wanted.doubt(error, notes)

    def _readings(self, label: str) -> dict[str, str]:
        readings: dict[str, str] = {}
        for page in (self.name, *self.rivals):
            readings.setdefault(label.encode(self.name, "replace").decode(page, "replace"), page)
        return readings


def find_encoding(data: bytes, format: Format, names: Collection[str], notes: Notes) -> Encoding:
    """The encoding that is given, marked or evident; `names` are expected in the header."""
    if format.encoding is not None:
        return _check_given(data, format.encoding, format)
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return Encoding(name)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > len(data[:2000]) / 8:
        return Encoding("utf-16-be" if even > odd else "utf-16-le")
    if re.search(rb"[\x01-\x08]", data[:2000]):
        raise DataError("This is not a CSV, Stata, Parquet or Excel file. Save it as one of those.")
    if data.isascii() or _decodes(data, "utf-8"):
        return Encoding("utf-8")
    words = _foreign_words(data)
    as_utf8 = words.decode("utf-8", "replace")
    damaged = as_utf8.count("\ufffd")
    pages = [page for page in _PAGES if _decodes(data, page)]
    named = _spelling_names(data, pages, names)
    if not named and sum(character > "\x7f" for character in as_utf8) >= 4 * damaged:
        return Encoding("utf-8")  # with a few damaged cells, which are refused if they are used
    best, *rivals = _plausible(words, named or [page for page in pages if page in _PAGES[:-5]])
    notes.append(
        f"The file is not UTF-8, and was read as {best}. If that is wrong, pass "
        f"{format.option('encoding')}."
    )
    return Encoding(best, tuple(rivals))


def _check_given(data: bytes, given: str, format: Format) -> Encoding:
    try:
        codecs.lookup(given)
        data.decode(given)
    except LookupError:
        raise OptionError(
            f"{format.option('encoding', given)} is unknown. Common ones are utf-8, utf-16, "
            "cp1252 and gb18030."
        ) from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        where = f"Row {row}" if b"\n" in data else "The text"
        raise DataError(
            f"{where} is not valid {given}. Pass another {format.option('encoding')}."
        ) from None
    return Encoding(given)


def _decodes(data: bytes, encoding: str) -> bool:
    with contextlib.suppress(UnicodeDecodeError):
        data.decode(encoding)
        return True
    return False


def _foreign_words(data: bytes) -> bytes:
    """A sample of the distinct words that are not ASCII."""
    first = re.search(rb"[\x80-\xff]", data)
    assert first is not None
    start = data.rfind(b"\n", 0, first.start()) + 1
    end = data.find(b"\n", first.start() + _SAMPLE)
    words = re.findall(rb"[A-Za-z\x80-\xff][0-9@-\xff]*", data[start : end if end > 0 else None])
    return b" ".join(word for word in dict.fromkeys(words) if not word.isascii())


def _spelling_names(data: bytes, pages: list[str], names: Collection[str]) -> list[str]:
    """The code pages in which the top of the file has most of the names that are not ASCII."""
    foreign = [name.casefold() for name in names if not name.isascii()]
    tops = {page: data[:_SAMPLE].decode(page, "ignore").casefold() for page in pages}
    found = {page: sum(name in top for name in foreign) for page, top in tops.items()}
    return [page for page, count in found.items() if count == max(found.values()) > 0]


def _plausible(words: bytes, pages: list[str]) -> list[str]:
    """Those of `pages` in which `words` look most like language."""
    import charset_normalizer

    # The digits that make up most of a data file would drown the evidence, hence words alone.
    sample = (words + b" ") * (1 + 64 // len(words))
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=pages, preemptive_behaviour=False, enable_fallback=False
    )
    chaos = {page: match.chaos for match in matches for page in match.could_be_from_charset}
    least = min(chaos.values(), default=1.0)
    best = [page for page in pages if chaos.get(page, 1.0) <= least + 0.02]
    # The library counts rare characters against a code page, but Chinese names are full of them.
    if "gb18030" in pages and "gb18030" not in best and _decodes(words, "gb2312"):
        best.append("gb18030")
    # Among Latin code pages only an accent is at stake, and the Western one is the likeliest.
    latin = len(re.findall(rb"[A-Za-z]", words)) > len(re.findall(rb"[\x80-\xff]", words))
    return ["cp1252"] if "cp1252" in best and chaos and latin else best
