"""Forecast maps that are kept beside their fit, as a picture and a table, so that every later report shows them."""

import base64
import json
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.result_files import write_bytes
from lattraj.report.blocks import Blocks, Image, Table, Text


def save_map(fit: Fit, folder: Path, picture: Path, caption: str, table: pd.DataFrame, notes: Sequence[str]) -> None:
    """Under the picture's name, in DIR/maps."""
    saved = {
        "fit": fit_digest(fit),
        "caption": caption,
        "table": table.to_dict("split"),
        "notes": list(notes),
        "picture": base64.b64encode(picture.read_bytes()).decode(),
    }
    write_bytes(folder / "maps" / f"{picture.stem}.map.json", json.dumps(saved).encode())


def map_blocks(fit: Fit, folder: Path) -> Blocks:
    for file in sorted(folder.glob("maps/[!.]*.map.json")):
        try:
            saved = json.loads(file.read_bytes())
            if fit.limitation or saved["fit"] != fit_digest(fit):
                raise ValueError
            picture = base64.b64encode(base64.b64decode(saved["picture"])).decode()
            rows = [
                [cell if isinstance(cell, str) else f"{cell:z,.0f}" for cell in row] for row in saved["table"]["data"]
            ]
            labels = sum(isinstance(cell, str) for cell in saved["table"]["data"][0])
            blocks = [
                Text(file.name.removesuffix(".map.json"), "heading"),
                *(Text(note) for note in saved["notes"]),
                Image(f"data:image/png;base64,{picture}", saved["caption"]),
                Table("", saved["table"]["columns"], rows, labels=labels),
            ]
        except (OSError, ValueError, LookupError, TypeError):
            warnings.warn(f"Skipped {file}, which is damaged or of another fit.", LattrajWarning, stacklevel=2)
        else:
            yield from blocks  # type: ignore[misc]
