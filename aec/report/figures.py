"""What every picture needs: a title in any script, and the format that its name says."""

import io
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from PIL import Image

from aec.files.atomic import replacing

_DPI = 100
_VECTOR_SUFFIXES = (".svg", ".svgz", ".pdf", ".eps", ".ps")
_RASTER_SUFFIXES = (".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp", ".gif")


def save_figure(figure: Figure, path: Path) -> None:
    """Save atomically. A suffix that names no picture format gives PNG."""
    suffix = path.suffix.lower()
    with replacing(path) as temporary:
        if suffix in _RASTER_SUFFIXES:
            figure.savefig(png := io.BytesIO(), dpi=_DPI, format="png")
            Image.open(png).convert("RGB").save(temporary, quality=90)
        else:
            kind = suffix[1:] if suffix in _VECTOR_SUFFIXES else "png"
            figure.savefig(temporary, dpi=_DPI, format=kind)


def set_title(figure: Figure, title: str) -> None:
    """Head a figure with a user's text, in whichever installed fonts have its characters.

    A character that none has is given by its code, which says more than an empty box.
    """
    families, missing = [], set(title)
    usual = font_manager.FontProperties()
    # The "Last Resort" font claims every character, and draws boxes.
    installed = font_manager.fontManager.ttflist
    regular = (font for font in installed if (font.weight, font.style) == (400, "normal"))
    others = {font.name for font in regular if "Resort" not in font.name}
    for family in [usual.get_name(), *sorted(others)]:
        if not missing:
            break
        try:
            file = font_manager.findfont(font_manager.FontProperties(family=[family]))
            codes = font_manager.get_font(file).get_charmap()
        except (OSError, RuntimeError):  # removed since it was listed, or a colour bitmap font
            continue
        if drawn := {character for character in missing if ord(character) in codes}:
            families.append(family)
            missing -= drawn
    text = "".join(f"<U+{ord(c):04X}>" if c in missing else c for c in title)
    figure.suptitle(text, parse_math=False, y=0.99, fontfamily=families or None)
