"""FITS, through astropy. The parts that are not restored are copied byte for byte."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from ._picture import (
    NoPicture,
    Picture,
    Refusal,
    check_size,
    from_samples,
    if_any,
    joined,
    library,
    noted,
)

HEADER = "FITS header"
_BLOCK = 2880  # bytes, which is also the length of an empty first part
_SCIENCE = "PRIMARY", "SCI", "SCIENCE", "IMAGE", "DATA", "FLUX"


class FitsSource(NamedTuple):
    """A whole file, and the numbers of the parts that were read as pictures."""

    content: bytes
    chosen: list[int]
    factor: int = 1  # by which they have been enlarged


def _open(content: bytes, **options: bool) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?s).*(truncated|Error validating header)")
        return library("FITS").open(io.BytesIO(content), lazy_load_hdus=False, **options)


def read(file: IO[bytes], only: Sequence[str]) -> Iterator[Picture]:
    """Yield every plane of the parts that `only` names, or else of the science images."""
    content = file.read()
    units = _open(content)
    images = {n: unit for n, unit in enumerate(units) if _is_image(unit)}
    if not images:
        raise NoPicture("is a FITS file without an image. Pass one that has two axes or more.")
    chosen = _named(images, only) if only else _science(images)
    for n in chosen:
        height, width = units[n].shape[-2:]
        check_size(height, width, sum(math.prod(units[k].shape) for k in chosen))
    _check_sums(content)
    others = [n for n in images if n not in chosen]
    choice = f"took {_listed(images, chosen)} for the picture, and not {_listed(images, others)}"
    for n in chosen:
        for picture in _planes(units[n]):
            picture = noted(picture, f"{choice} (see --only)") if others else picture
            yield replace(picture, metadata={HEADER: FitsSource(content, chosen)})


def _is_image(unit: Any) -> bool:
    return bool(unit.is_image and len(unit.shape) >= 2 and all(unit.shape))


def _science(images: dict[int, Any]) -> list[int]:
    """Errors, flags and distortions go by too many names to list, so the pictures are listed."""
    words = {n: re.findall("[A-Z]+", unit.name.upper()) for n, unit in images.items()}
    named = [n for n in images if n == 0 or "".join(words[n]) in _SCIENCE or "SCI" in words[n][-1:]]
    # Failing that, the first image and its like, such as CCD1 and CCD2.
    kinds = {n: (words[n], unit.header["BITPIX"]) for n, unit in images.items()}
    return named or [n for n in images if kinds[n] == kinds[min(images)]]


def _named(images: dict[int, Any], only: Sequence[str]) -> list[int]:
    names = {n: {str(n), unit.name.upper()} for n, unit in images.items()}
    wanted = {name.upper() for name in only}
    if unknown := wanted.difference(*names.values()):
        raise Refusal(f"has no image {min(unknown)}. Choose from {_listed(images, list(images))}.")
    return [n for n in images if names[n] & wanted]


def _listed(images: dict[int, Any], numbers: list[int]) -> str:
    return ", ".join(dict.fromkeys(images[n].name or f"extension {n}" for n in numbers))


def _check_sums(content: bytes) -> None:
    """Test the data alone: many programs edit a header and leave its checksum as it was."""
    for n, unit in enumerate(_open(content, disable_image_compression=True)):
        if str(unit.header.get("DATASUM", "")).strip().isdigit() and not unit.verify_datasum():
            raise Refusal(
                f"is damaged: part {n} fails its checksum. Copy it again or, if it was edited on "
                "purpose, delete the keyword DATASUM."
            )


def _is_colour(unit: Any) -> bool:
    """Three planes are red, green and blue, unless the header gives their axis another meaning."""
    meaning = str(unit.header.get("CTYPE3", "")).strip().upper()
    return unit.shape[:-2] == (3,) and meaning in ("", "RGB")


def _planes(unit: Any) -> Iterator[Picture]:
    header = unit.header.copy()  # reading the data rewrites it
    colour = _is_colour(unit)
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    mosaic = math.isqrt(len(pattern)) if re.fullmatch("[RGBCMY]{4,}", pattern) else 1
    data = unit.data[..., ::-1, :]  # the first row is the lowest
    for samples in [np.moveaxis(data, 0, -1)] if colour else data.reshape(-1, *data.shape[-2:]):
        picture = from_samples(samples)
        missing = ~np.isfinite(picture.values)
        if samples.dtype.kind != "f" and "BLANK" in header:
            missing = samples == header["BLANK"] + header.get("BZERO", 0)
        elif samples.dtype.kind == "f" and header["BITPIX"] > 0:
            picture = noted(picture, "scaled integers became floats")
        if colour:
            picture = noted(picture, "three planes were taken for red, green and blue")
        yield replace(picture, missing=if_any(missing), mosaic=1 if colour else mosaic)


def encode(pages: list[np.ndarray], picture: Picture) -> bytes:
    """Return a FITS file: the one that the picture came from, with these pages, or a new one."""
    planes = [plane[::-1] for page in pages for plane in np.moveaxis(np.atleast_3d(page), -1, 0)]
    if (source := picture.metadata.get(HEADER)) is None:
        shape = (len(pages), *pages[0].shape[2:])
        shape = (*(side for side in shape if side > 1), *planes[0].shape)
        return _as_bytes(library("FITS").PrimaryHDU(joined(planes, shape, "first page")))
    units, parts = _open(source.content), []
    starts = [unit.fileinfo()["hdrLoc"] for unit in units]
    for n, (start, end) in enumerate(zip(starts, [*starts[1:], None], strict=True)):
        if n in source.chosen:
            count = None if n == source.chosen[-1] else math.prod(units[n].shape[:-2])
            sides = (source.factor * side for side in units[n].shape[-2:])
            data = joined(planes[:count], (*units[n].shape[:-2], *sides), HEADER)
            if source.factor > 1:
                _split_pixels(units[n].header, source.factor)
            parts.append(_as_bytes(_refilled(units[n], data), "DATASUM" in units[n].header))
            del planes[:count]
        else:
            parts.append(source.content[start:end])
    return b"".join(parts)


def _split_pixels(header: Any, factor: int) -> None:
    """Keep the place in the sky, and SIP's distortion, as the pixels become smaller."""
    for keyword in [*header]:
        if re.fullmatch("CRPIX[12][A-Z]?|LTV[12]", keyword):
            header[keyword] = factor * (header[keyword] - 0.5) + 0.5
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?|[XY]PIXSZ|PIXSIZE[12]|PIXSCALE", keyword):
            header[keyword] /= factor
        elif re.fullmatch("LTM(1_1|2_2)", keyword):
            header[keyword] *= factor
        elif powers := re.fullmatch(r"[AB]P?_(\d)_(\d)", keyword):
            header[keyword] *= float(factor) ** (1 - int(powers[1]) - int(powers[2]))
    if "CRPIX1" in header and not any(re.match(r"CD\d_", keyword) for keyword in header):
        for keyword in ("CDELT1", "CDELT2"):
            header.setdefault(keyword, 1 / factor)


def _refilled(unit: Any, data: np.ndarray) -> Any:
    """Return a part with other data. If it was compressed it stays so, always without loss."""
    fits, header = library("FITS"), unit.header.copy()
    for keyword in ("BSCALE", "BZERO"):
        header.remove(keyword, ignore_missing=True)
    if data.dtype.kind == "f":
        header.remove("BLANK", ignore_missing=True)
    for keyword, extreme in (("DATAMIN", np.nanmin), ("DATAMAX", np.nanmax)):
        if keyword in header and np.isfinite(value := extreme(data).item()):
            header[keyword] = value
    if isinstance(unit, fits.CompImageHDU):
        method = "RICE_1" if data.dtype.kind != "f" and data.itemsize <= 4 else "GZIP_2"
        new = fits.CompImageHDU(data, header, compression_type=method, quantize_level=0)
    else:
        new = type(unit)(data, header)
    # A new part forgets this keyword, and the comments on those that describe its data.
    if "EXTEND" in header:
        new.header.set("EXTEND", header["EXTEND"], after=f"NAXIS{data.ndim}")
    for keyword in {*header} & {*new.header} - {"", "COMMENT", "HISTORY"}:
        if new.header.comments[keyword] != header.comments[keyword]:
            new.header.comments[keyword] = header.comments[keyword]
    return new


def _as_bytes(unit: Any, summed: bool = False) -> bytes:
    fits, buffer = library("FITS"), io.BytesIO()
    first = isinstance(unit, fits.PrimaryHDU)
    units = fits.HDUList([unit] if first else [fits.PrimaryHDU(), unit])
    units.writeto(buffer, output_verify="ignore", checksum=summed or "CHECKSUM" in unit.header)
    return buffer.getvalue()[0 if first else _BLOCK :]
