"""FITS, NIfTI, DICOM and HEIC, each through its own library, which is an optional extra."""

import gzip
import importlib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image

from ._picture import Picture, Refusal, Stack, check_size, described, from_samples, noted
from ._pillow import camera_notes

FITS_HEADER, NIFTI_HEADER = "FITS header", "NIfTI header"
LIBRARIES = {
    "FITS": "astropy.io.fits",
    "NIfTI": "nibabel",
    "DICOM": "pydicom",
    "HEIC": "pillow_heif",
}
_NIFTI_2 = b"n+2\0"


def format_of(file: IO[bytes]) -> str | None:
    """Return which of these formats a file's first bytes announce."""
    head = _unzipped(file).read(348)
    if head.startswith(b"SIMPLE  ="):
        return "FITS"
    if head[344:] == b"n+1\0" or head[4:8] == _NIFTI_2:
        return "NIfTI"
    if head[4:8] == b"ftyp" and head[8:12] in (b"heic", b"heix", b"heim", b"heis"):
        return "HEIC"
    return "DICOM" if head[128:132] == b"DICM" else None


def _unzipped(file: IO[bytes]) -> Any:
    file.seek(0)
    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if zipped else file


def library(kind: str) -> Any:
    """Import the library for a format, or say how to install it."""
    try:
        return importlib.import_module(LIBRARIES[kind])
    except ImportError:
        extra = f"tgvlib[{kind.lower()}]"
        raise Refusal(f"is a {kind} file, which needs the extra {extra}. Install that.") from None


def read(file: IO[bytes], kind: str) -> Iterator[Picture]:
    """Yield every slice or frame."""
    reader = {"FITS": _fits, "NIfTI": _nifti, "DICOM": _dicom, "HEIC": _heic}[kind]
    return reader(library(kind), _unzipped(file))


def _images_in(units: Sequence[Any]) -> list[Any]:
    """Return the parts of a FITS file that are pictures, and not their errors or flags."""
    aside = "DQ", "ERR", "MASK", "UNCERT", "VAR", "IVAR", "WHT", "WEIGHT", "FLAGS", "CON"
    found = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
    return [unit for unit in found if unit.name.partition("_")[0] not in aside] or found


def _fits(fits: Any, file: IO[bytes]) -> Iterator[Picture]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*truncated")
        units = fits.open(io.BytesIO(file.read()), lazy_load_hdus=False)
    if not (images := _images_in(units)):
        raise Refusal("is a FITS file without an image. Pass one that has two axes or more.")
    for unit in images:
        check_size(unit.shape[-2], unit.shape[-1], sum(math.prod(x.shape) for x in images))
    for unit in images:
        was_integer = unit.header["BITPIX"] > 0  # reading the data applies BSCALE and BLANK
        for samples in unit.data.reshape(-1, *unit.shape[-2:]):
            picture = from_samples(samples[::-1])  # its first row is the lowest
            missing = np.isnan(picture.values)
            if samples.dtype.kind != "f" and "BLANK" in unit.header:
                missing = samples[::-1] == unit.header["BLANK"] + unit.header.get("BZERO", 0)
            elif samples.dtype.kind == "f" and was_integer:
                picture = noted(picture, "scaled integers became floats")
            yield replace(picture, missing=_if_any(missing), metadata={FITS_HEADER: units})


def _nifti(nibabel: Any, file: IO[bytes]) -> Iterator[Picture]:
    kind = nibabel.Nifti2Image if file.read(8)[4:] == _NIFTI_2 else nibabel.Nifti1Image
    file.seek(0)
    image = kind.from_stream(file)
    width, height = (*image.shape, 1)[:2]
    check_size(height, width, math.prod(image.shape))
    # The stored numbers are restored, and the header's slope and intercept stay as they are.
    slices = (*image.shape, 1, 1)[2]
    stack = Stack(slices, 1, tuple(float(side) for side in image.header["pixdim"][3:0:-1]), True)
    for n, samples in enumerate(
        np.asarray(image.dataobj.get_unscaled()).T.reshape(-1, height, width)
    ):
        picture = from_samples(samples[::-1])
        missing = _if_any(np.isnan(picture.values))
        first = stack if slices > 1 and n % slices == 0 else None
        yield replace(picture, missing=missing, metadata={NIFTI_HEADER: image}, stack=first)


def _dicom(pydicom: Any, file: IO[bytes]) -> Iterator[Picture]:
    record = pydicom.dcmread(file)
    if "Rows" not in record:
        raise Refusal("is a DICOM file without an image. Pass one that has pixels.")
    shape, count = (record.Rows, record.Columns), int(record.get("NumberOfFrames") or 1)
    check_size(*shape, count * math.prod(shape) * record.SamplesPerPixel)
    spacing = record.get("PixelSpacing") or (0, 0)
    dpi = tuple(25.4 / float(side) if side else 0 for side in reversed(spacing))
    for stored in record.pixel_array if count > 1 else [record.pixel_array]:
        missing = stored == record.get("PixelPaddingValue", np.nan)
        samples, note = stored, ""
        if record.PhotometricInterpretation == "PALETTE COLOR":
            samples, note = pydicom.pixels.apply_color_lut(stored, record), "the palette became RGB"
        elif (record.get("RescaleSlope", 1), record.get("RescaleIntercept", 0)) != (1, 0):
            samples = pydicom.pixels.apply_modality_lut(stored, record).astype(np.float32)
            note = "the stored numbers became the scanner's units"
        elif record.PhotometricInterpretation == "MONOCHROME1" and stored.dtype.kind == "u":
            samples, note = 2**record.BitsStored - 1 - stored, "zero became black"
        picture = noted(from_samples(samples), note) if note else from_samples(samples)
        picture = replace(picture, missing=_if_any(missing), metadata={"DICOM header": None})
        yield described(picture, None, dpi)


def _heic(pillow_heif: Any, file: IO[bytes]) -> Iterator[Picture]:
    image = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)  # which turns it upright
    check_size(image.size[1], image.size[0], 4 * math.prod(image.size))
    exif = Image.Exif()
    exif.load(image.info.get("exif") or b"")
    metadata = camera_notes(exif)
    if len(image) > 1 or image.info.get("depth_images") or image.info.get("aux"):
        metadata["further images of the HEIC file"] = None
    picture = from_samples(np.asarray(image), image.has_alpha)
    yield replace(picture, profile=image.info.get("icc_profile") or None, metadata=metadata)


def _if_any(missing: np.ndarray) -> np.ndarray | None:
    return missing if missing.any() else None


def encode_fits(pages: list[np.ndarray], picture: Picture) -> bytes:
    """Return a FITS file: the one that the picture came from, with these pages, or a new one."""
    fits, rest, buffer = library("FITS"), [page[::-1] for page in pages], io.BytesIO()
    if source := picture.metadata.get(FITS_HEADER):
        units = fits.HDUList([unit.copy() for unit in source])
        for unit in _images_in(units):
            count = math.prod(unit.shape[:-2])
            unit.data, rest = _shaped(rest[:count], unit.shape, FITS_HEADER), rest[count:]
            if unit.data.dtype.kind == "f":
                unit.header.remove("BLANK", ignore_missing=True)
    else:
        units = fits.HDUList(fits.PrimaryHDU(np.stack(rest) if len(rest) > 1 else rest[0]))
    summed = any("CHECKSUM" in unit.header for unit in units)
    units.writeto(buffer, output_verify="ignore", checksum=summed)
    return buffer.getvalue()


def encode_nifti(pages: list[np.ndarray], picture: Picture) -> bytes:
    """Return a NIfTI file, with the header that the picture came with if it has one."""
    pages = [page[::-1] for page in pages]
    if (source := picture.metadata.get(NIFTI_HEADER)) is None:
        stored = np.stack(pages).T
        return library("NIfTI").Nifti1Image(stored, None, dtype=stored.dtype).to_bytes()
    image = type(source)(_shaped(pages, source.shape[::-1], NIFTI_HEADER).T, None, source.header)
    image.header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    return image.to_bytes()


def _shaped(pages: list[np.ndarray], shape: tuple[int, ...], header: str) -> np.ndarray:
    if sum(page.size for page in pages) != math.prod(shape):
        raise ValueError(f"The {header} is for the shape {shape}. Pass all its pages, or drop it.")
    return np.stack(pages).reshape(shape)
