"""Fill a template. Everything that goes in is escaped, and pictures go inside the page."""

import base64
import math
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from .._version import __version__
from ..io.files import write_text
from .slices import Picture, encoded


def _embedded(picture: Picture | bytes) -> str:
    content = picture if isinstance(picture, bytes) else encoded(picture)
    kind = "png" if content.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _number(value: Any, digits: int = 2, scale: float = 1) -> str:
    """A table's cell, which may be text or ``n/a``."""
    try:
        return "n/a" if math.isnan(float(value)) else f"{scale * float(value):.{digits}f}"
    except (TypeError, ValueError):
        return "n/a"


def _significant(cell: str, digits: int) -> str:
    """Return a table's cell rounded to so many significant digits, or ``n/a``."""
    return cell if cell == "n/a" else f"{float(cell):.{digits}g}"


def write_page(path: Path, template: str, **content: Any) -> Path:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "embedded": _embedded,
        "number": _number,
        "quoted": quote,
        "significant": _significant,
    }
    return write_text(
        path, environment.get_template(template).render(version=__version__, **content)
    )
