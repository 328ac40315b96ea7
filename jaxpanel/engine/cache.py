"""Folders that only their owner can write, and JAX's persistent compilation cache in one."""

import os
import stat
import sys
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxpanel.errors import OptionError, strict


@strict
def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep every JAX program that this process compiles from now on, for later processes.

    jaxpanel stores its own programs without this. It is for your own families and for studies,
    which later processes then trace but do not compile. The folder can be deleted at any time.

    Parameters
    ----------
    folder : path, optional
        It is created with mode 0700 if need be. The default is `$JAX_COMPILATION_CACHE_DIR` if
        that is set, else `jaxpanel` in the user's cache folder: `$XDG_CACHE_HOME` or `~/.cache`,
        `~/Library/Caches` on macOS, `%LOCALAPPDATA%` on Windows.

    Returns
    -------
    Path
        The folder in use.

    Raises
    ------
    OptionError
        If the folder is unusable, belongs to another user, or can be written by others: whoever
        can write there can run code as you. On Windows, access lists are not examined.

    Examples
    --------
    >>> folder = jp.enable_cache()  # doctest: +SKIP
    """
    if not isinstance(folder, str | os.PathLike | None) or folder == "":
        raise OptionError(f"folder must be a path, or None for the default, not {folder!r}.")
    path = private_folder(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    jax.config.update("jax_compilation_cache_dir", str(path))
    # JAX leaves out programs that compile within a second, which is most of ours.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    _switch(True)
    return path


def disable_cache() -> None:
    """Neither read nor write compiled programs, whatever the environment asks of JAX."""
    _switch(False)


def _switch(on: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", on)
    # JAX reads these settings when it first compiles, and again only after a reset.
    compilation_cache.reset_cache()


def private_folder(folder: str | os.PathLike[str] | None) -> Path:
    """This folder or the default one, made if need be, unless others could write there."""
    try:
        # Links are resolved once, so that the folder checked is the folder used.
        path = Path(folder or default_folder()).expanduser().resolve()
        for missing in reversed([part for part in (path, *path.parents) if not part.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        fault = _fault(path)
    except (OSError, RuntimeError) as error:  # RuntimeError: no home folder, or a loop of links
        raise OptionError(f"Cannot make the cache folder: {error}. Choose another.") from None
    if fault:
        raise OptionError(f"The cache folder {path} {fault}.")
    return path


def default_folder() -> Path:
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(base):
        return Path(base, "jaxpanel")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxpanel"


def _fault(path: Path) -> str | None:
    """Why `path` cannot hold the cache, if it cannot."""
    status = path.stat()
    if not stat.S_ISDIR(status.st_mode):
        return "is a file. Choose another"
    if sys.platform != "win32":
        danger = "who could run code as you"
        if status.st_uid != os.geteuid():
            return f"belongs to another user, {danger}. Choose one of your own"
        if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return f"can be written by other users, {danger}. Empty it and chmod it to 700"
        for parent in path.parents:
            # The sticky bit, as on /tmp, stops others from replacing what they do not own.
            if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
                return f"can be replaced by anyone, since all can write to {parent}. Choose another"
    if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
        return "cannot be written. Choose another"
    return None
