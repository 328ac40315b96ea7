"""An MkDocs hook that shows each notebook as a Markdown page.

The notebook plugins write HTML, in which MkDocs neither rewrites nor checks the links.
"""

import re
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files


class NotebookFile(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: Any) -> Files:
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        page = NotebookFile(file.src_uri, file.src_dir, file.dest_dir, file.use_directory_urls)
        page.inclusion = file.inclusion
        files.remove(file)
        files.append(page)
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if not isinstance(page.file, NotebookFile):
        return markdown
    return "\n\n".join(map(_cell, nbformat.reads(markdown, as_version=4).cells))


def _cell(cell: Any) -> str:
    if cell.cell_type == "markdown":
        return cell.source
    return "\n\n".join([f"```python\n{cell.source}\n```", *map(_output, cell.outputs)])


def _output(output: Any) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![A plot](data:image/png;base64,{''.join(data['image/png'].split())})"
    if "text/html" in data:
        # Without pandas' own styles, the theme's apply.
        return re.sub(
            r'<style.*?</style>| border="1" class="dataframe"', "", data["text/html"], flags=re.S
        )
    return f"```text\n{(output.get('text') or data['text/plain']).rstrip()}\n```"
