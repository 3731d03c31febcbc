"""What a downloaded file is, told by its first bytes and whatever its name."""

from pathlib import Path

SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"7z\xbc\xaf": "7z",
    b"Rar!": "RAR",
    b"CDF\x05": "CDF-5",
    b"CDF": "NetCDF 3",
    b"\x89HDF": "HDF5",
    b"\x0e\x03\x13\x01": "HDF4",
    b"GRIB": "GRIB",
    b"II*\x00": "TIFF",
    b"MM\x00*": "TIFF",
    b"II+\x00": "TIFF",
    b"version https://git-lfs": "Git LFS",
}
ARCHIVES = ("zip", "gzip", "bzip2", "xz", "7z", "RAR", "tar")


def format_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(512)
    if head[257:262] == b"ustar":
        return "tar"
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return "HTML"
    return next((name for signature, name in SIGNATURES.items() if head.startswith(signature)), None)


def obstacle(path: Path) -> str | None:
    """Why no reader can open the file as it is, and the mend."""
    kind = format_of(path)
    if kind in ARCHIVES:
        return f"{path} is a {kind} archive. Unpack it, and give the files inside."
    if kind == "HDF4":
        return f"{path} is in the HDF4 format. Convert it with QGIS or gdal_translate."
    if kind in ("HTML", "Git LFS") or (path.is_file() and not path.stat().st_size):
        what = {"HTML": "a web page, such as a login form", "Git LFS": "a Git LFS pointer"}.get(kind or "", "empty")
        return f"{path} is {what}, so its download failed. Download it again."
    return None
