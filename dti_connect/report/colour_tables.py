"""The parcels' colours, as viewers read them."""

import re
from pathlib import Path

from ..anatomy.zones import Scheme
from ..io.files import write_text


def write_colour_tables(scheme: Scheme, folder: Path) -> list[Path]:
    """One table each for FSLeyes, FreeView and ITK-SNAP. They suit the parcels and the targets."""
    fsleyes, freeview, snap = [], ["0 Unknown 0 0 0 0"], ['0 0 0 0 0 0 0 "Clear Label"']
    for row in scheme.parcels() if scheme.data_driven else scheme.regions():
        index, colour = row["index"], bytes.fromhex(row["color"][1:])
        name = re.sub(r'[\s"#]+', "_", row["name"])
        whole = " ".join(map(str, colour))
        fsleyes.append(f"{index} {' '.join(f'{part / 255:.4f}' for part in colour)} {name}")
        freeview.append(f"{index} {name} {whole} 0")
        snap.append(f'{index} {whole} 1 1 1 "{name}"')
    tables = {"fsleyes.lut": fsleyes, "freeview.txt": freeview, "itksnap.label": snap}
    return [
        write_text(folder / f"seg-{scheme.name}_{ending}", "\n".join(lines) + "\n")
        for ending, lines in tables.items()
    ]
