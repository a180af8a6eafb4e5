"""The download of the public pollock data."""

import os
from pathlib import Path

import sceam

BASE_URL = "https://raw.githubusercontent.com/jchampag/GOApollock/48aeba68b9d5cd4569e9ab4949d7177d69e7cef5/data/2023/"
DAT_FILE = "pk23_10.txt"
WORKBOOK = "goa_pollock_2023_dsem.xlsx"
WIND_FILE = "ESP_2024_AMAA2_wind_NS_toAKFIN.csv"
CONDITION_FILE = "YOYConditionIndex_to2023.csv"

SHA256 = {
    DAT_FILE: "74aaaaa06ff4523f16d2050f0026a7d1664f70b7d92466e7b77716a6b3af5abd",
    WORKBOOK: "f3afef75f20a6652d7d9bee72e5fd33729b46d13cb4340a2df0d54f5f6a41d7e",
    WIND_FILE: "efb6bf297aa95b9e554afe7ef4bcca2fde5604cec1509485d07f49d7d7b72c00",
    CONDITION_FILE: "3fe0b9c9ed07a4994df67a9be33d51461620ad1602c2db0444869ab763658c80",
}
_TIMEOUT_SECONDS = 30


def fetch(directory: str | os.PathLike[str] | None = None, *, base_url: str = BASE_URL) -> Path:
    """Download the 2023 input file and the three indicator files, and return their folder.

    Each file's SHA-256 is checked, and one that is already there is not downloaded again. Read them with
    `read_dat(folder / "pk23_10.txt")` and `read_indicators(folder)`.

    Args:
        directory: Where to keep them; by default, this user's cache. A damaged file in the cache is replaced, but one
            in a folder of your own is never overwritten.
        base_url: A mirror of the files.

    Raises:
        sceam.InputError: A download failed. The message says which files to put where, and from which URL.

    Example:
        folder = goa_pollock.fetch()
    """
    # pooch brings in an HTTP client, which fitting a model has no use for.
    import pooch

    own = directory is not None
    folder = Path(directory).expanduser() if directory is not None else pooch.os_cache("sceam") / "goa_pollock"
    base_url = base_url.rstrip("/") + "/"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        found = {name: pooch.file_hash(folder / name) for name in SHA256 if (folder / name).exists()}
    except OSError as error:
        raise sceam.InputError(
            f"Cannot keep the pollock data in {folder}: {error.strerror}. Call fetch(another_folder)."
        ) from None
    wanted = [name for name in SHA256 if found.get(name) != SHA256[name]]
    changed = [name for name in wanted if name in found]
    if own and changed:
        raise sceam.InputError(
            f"The SHA-256 of {', '.join(changed)} in {folder} is not that of the published data. To download "
            "again, move your copy away. To use it, pass it to read_dat or read_indicators without fetch."
        )

    for done, name in enumerate(wanted):
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)
        try:
            pooch.retrieve(base_url + name, f"sha256:{SHA256[name]}", name, folder, downloader=downloader)
        except (OSError, ValueError) as error:
            urls = "".join(f"\n  {base_url}{missing}" for missing in wanted[done:])
            raise sceam.InputError(
                f"Could not download {name}: {_reason(error)}.\n"
                f"Get these files by other means and put them in {folder}:{urls}"
            ) from error
    return folder


def _reason(error: Exception) -> str:
    """The cause in a few words, since the HTTP client's own message runs to several lines."""
    if "SHA256" in str(error):
        return "what arrived does not have the published SHA-256"
    response = getattr(error, "response", None)
    if response is not None:
        return f"the server answered {response.status_code} {response.reason}"
    return getattr(error, "strerror", None) or f"the server could not be reached ({type(error).__name__})"
