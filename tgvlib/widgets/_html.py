"""Pictures and scripts as self-contained HTML."""

import base64
import io
from html import escape

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# In a notebook that is not trusted, Jupyter removes scripts, the attribute `hidden`, and styles
# that use variables. So the hint appears, and what needs a script disappears, only there.
HINT_IF_UNTRUSTED = "<p hidden><em>Run this cell to move the picture.</em></p>"


def display_if_trusted(mode: str) -> str:
    return f"display:none;display:var(--tgv-display,{mode})"


def inline(script: str) -> str:
    """Make a script an attribute's value. Unlike a script element, that needs no unique id."""
    return escape(" ".join(script.split()))


def rendered(figure: Figure) -> Image.Image:
    plt.close(figure)  # left open, it would also appear below the cell
    figure.set_dpi(120)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # `savefig` would draw twice, once for the layout alone
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def encoded(picture: Image.Image, format: str) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, format, quality=85, method=2)
    return base64.b64encode(buffer.getvalue()).decode()


def image_tag(figure: Figure, alt: str) -> str:
    source = "data:image/webp;base64," + encoded(rendered(figure), "webp")
    return f'<img alt="{escape(alt)}" style="max-width:100%" src="{source}">'


def as_jpeg(tag: str) -> str:
    """Return the picture of an `image_tag` in a format that LaTeX can print."""
    source = tag.partition("base64,")[2].removesuffix('">')
    return encoded(Image.open(io.BytesIO(base64.b64decode(source))).convert("RGB"), "jpeg")
