"""Fetching the 100-Car glances."""

import hashlib
import os
import uuid
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import pandas as pd
from scipy.io import loadmat
from sklearn.datasets import get_data_home

from sklearn_window._helpers.options import check_choice
from sklearn_window.intervals import from_spans
from sklearn_window.intervals._values import check_switches

_URL = (
    "https://raw.githubusercontent.com/OGCJN/Tail-estimation-for-window-censored-processes/"
    "6653a3c7892c9de66d820521c5a6190542a19fd5/Supplementary%20Materials/MATLAB/"
    "Analysis%20of%20100CarData/Extracted%20Glance%20Data/"
)
_MERGED = {"glances": "200ms", "tasks": "1000ms"}
_SHA256 = {
    "L_Merged_1000ms.mat": "8f38abb075054b35a9665198f17310d4d86167c01aaa97d5a9bdfaf0122d9401",
    "L_Merged_200ms.mat": "c72b92c6a295359b9a48d84d46cd64effd7fffe0b664caaf351be6f27e468a0b",
    "S_Merged_1000ms.mat": "462a85d2cd3379ff0d109c6f9207e1c653a14c599e41c4aa3981c67878614a9a",
    "S_Merged_200ms.mat": "982cae46b40c36920710cc252d321719aa8ff0b3aaf3af893eeeead4d3b997f0",
}


def fetch_100car(
    kind: str = "glances",
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
) -> pd.DataFrame:
    """Off-road glances, or tasks, in 6 s clips of normal driving, as an interval table.

    The data come from the Virginia Tech Transportation Institute's 100-Car study, whose
    annotators labelled the video, as extracted by Rootzén and Zholud. The authors' files are
    downloaded from a pinned commit and checked by SHA-256. They state no licence.

    Parameters
    ----------
    kind : {"glances", "tasks"}, default "glances"
        A task joins glances that are up to a second apart.
    data_home : path, optional
        The folder that holds the `.mat` files; by default `100car` in scikit-learn's data home.
    download_if_missing : bool, default True
        If False, raise `OSError` instead of downloading.

    Returns
    -------
    DataFrame
        Seconds on a 0.1 s grid. The files have no window ids.

    See Also
    --------
    make_windows : Simulates such clips from known distributions.

    References
    ----------
    Rootzén, H. and Zholud, D. (2015). Tail estimation for window censored processes.
    Technometrics.

    Examples
    --------
    >>> from sklearn_window.datasets import fetch_100car
    >>> len(fetch_100car("glances"))  # doctest: +SKIP
    2559
    """
    check_switches(download_if_missing=download_if_missing)
    check_choice("kind", kind, _MERGED)
    home = Path(get_data_home()) / "100car" if data_home is None else Path(data_home).expanduser()
    start, length = (
        loadmat(_fetch(home / f"{name}_Merged_{_MERGED[kind]}.mat", download_if_missing))[
            name
        ].ravel()
        for name in "SL"
    )
    return from_spans(start, duration=length, window_stop=6.0)


def _fetch(path: Path, download: bool) -> Path:
    if path.exists():
        _verify(path.read_bytes(), path.name, f"{path} is damaged; delete it to download it again")
        return path
    if not download:
        raise OSError(f"{path} is missing and download_if_missing is False. Allow the download.")
    try:
        with urlopen(_URL + path.name, timeout=60) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Could not download {_URL + path.name} ({error!r}). Save it as {path} and try again."
        ) from error
    _verify(content, path.name, "the download is damaged; try again")
    path.parent.mkdir(parents=True, exist_ok=True)
    # Renaming a finished file keeps an interrupted download out of the cache.
    # Unlike tempfile's files, it gets the permissions of the user's umask.
    part = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
    try:
        part.write_bytes(content)
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)
    return path


def _verify(content: bytes, name: str, remedy: str) -> None:
    found = hashlib.sha256(content).hexdigest()
    if found != _SHA256[name]:
        raise OSError(f"{name} has the SHA-256 checksum {found}, not {_SHA256[name]}: {remedy}.")
