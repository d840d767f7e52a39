"""Lines, bands and text, saved as SVG, PDF or PNG. Positions are points from the top left."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Literal, NamedTuple

Point = tuple[float, float]

_BAND_OPACITY = 0.15
_PIXELS_PER_POINT = 2
_OVERSAMPLING = 2  # Pillow smooths no line by itself.
_LETTER_WIDTH = 0.5  # Helvetica's usual one, as a share of its size. PDF has no centred text.
_BEFORE_ANCHOR = {"start": 0.0, "middle": 0.5, "end": 1.0}


class Line(NamedTuple):
    points: Sequence[Point]
    colour: str = "#000000"
    width: float = 0.8


class Band(NamedTuple):
    """A polygon that others show through."""

    points: Sequence[Point]
    colour: str


class Text(NamedTuple):
    at: Point
    text: str
    anchor: Literal["start", "middle", "end"] = "middle"
    size: float = 10


@dataclass
class Drawing:
    width: int
    height: int
    shapes: list[Line | Band | Text] = field(default_factory=list)


def as_svg(drawing: Drawing) -> bytes:
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {drawing.width} {drawing.height}" '
        'font-family="Helvetica, Arial, sans-serif" stroke-linejoin="round">',
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for shape in drawing.shapes:
        if isinstance(shape, Text):
            parts.append(
                f'<text x="{shape.at[0]:.1f}" y="{shape.at[1]:.1f}" font-size="{shape.size}" '
                f'text-anchor="{shape.anchor}">{escape(shape.text)}</text>'
            )
            continue
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in shape.points)
        parts.append(
            f'<polygon points="{points}" fill="{shape.colour}" opacity="{_BAND_OPACITY}"/>'
            if isinstance(shape, Band)
            else f'<polyline points="{points}" fill="none" stroke="{shape.colour}" '
            f'stroke-width="{shape.width}"/>'
        )
    return "\n".join([*parts, "</svg>\n"]).encode()


def as_pdf(drawing: Drawing) -> bytes:
    content = "\n".join(["1 j", *(_pdf_operators(one, drawing.height) for one in drawing.shapes)])
    objects = [
        "<< /Type /Catalog /Pages 2 0 R >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 {drawing.width} {drawing.height}] "
        "/Contents 4 0 R /Resources << /Font << /Sans 5 0 R >> "
        f"/ExtGState << /Band << /ca {_BAND_OPACITY} >> >> >> >>",
        f"<< /Length {len(content)} >>\nstream\n{content}\nendstream",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
    ]
    body, index = "%PDF-1.4\n", f"xref\n0 {len(objects) + 1}\n0000000000 65535 f \n"
    for number, text in enumerate(objects, 1):
        index += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{text}\nendobj\n"
    trailer = f"trailer\n<< /Size {len(objects) + 1} /Root 1 0 R >>\nstartxref\n{len(body)}\n"
    return f"{body}{index}{trailer}%%EOF\n".encode("ascii")


def _pdf_operators(shape: Line | Band | Text, height: float) -> str:
    if isinstance(shape, Text):
        width = len(shape.text) * shape.size * _LETTER_WIDTH
        x, y = shape.at[0] - width * _BEFORE_ANCHOR[shape.anchor], height - shape.at[1]
        letters = shape.text.encode("cp1252", "replace").hex()
        return f"BT /Sans {shape.size} Tf {x:.1f} {y:.1f} Td <{letters}> Tj ET"
    first, *rest = (f"{x:.1f} {height - y:.1f}" for x, y in shape.points)
    path = f"{first} m " + "".join(f"{point} l " for point in rest)
    colour = " ".join(f"{part / 255:.3f}" for part in bytes.fromhex(shape.colour[1:]))
    if isinstance(shape, Band):
        return f"q /Band gs {colour} rg {path}f Q"
    return f"{colour} RG {shape.width} w {path}S"


def as_png(drawing: Drawing) -> bytes:
    from PIL import Image, ImageDraw, ImageFont

    scale = _PIXELS_PER_POINT * _OVERSAMPLING
    image = Image.new("RGB", (drawing.width * scale, drawing.height * scale), "white")
    pen = ImageDraw.Draw(image, "RGBA")
    for shape in drawing.shapes:
        if isinstance(shape, Text):
            at = shape.at[0] * scale, shape.at[1] * scale
            anchor = {"start": "ls", "middle": "ms", "end": "rs"}[shape.anchor]
            pen.text(at, shape.text, "black", ImageFont.load_default(shape.size * scale), anchor)
            continue
        points = [(x * scale, y * scale) for x, y in shape.points]
        if isinstance(shape, Band):
            pen.polygon(points, f"{shape.colour}{round(255 * _BAND_OPACITY):02x}")
        else:
            pen.line(points, shape.colour, round(shape.width * scale), joint="curve")
    file = io.BytesIO()
    image.reduce(_OVERSAMPLING).save(file, "PNG")
    return file.getvalue()


FORMATS: dict[str, Callable[[Drawing], bytes]] = {".png": as_png, ".svg": as_svg, ".pdf": as_pdf}
