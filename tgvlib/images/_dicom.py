"""DICOM, through pydicom: one file, or the files of a series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from ._containers import library
from ._dicom_codecs import decoder_for
from ._dicom_geometry import Frame, NoVolume, arranged, in_time
from ._picture import (
    PLACE,
    NoPicture,
    Picture,
    Refusal,
    check_size,
    described,
    from_samples,
    if_any,
)

_SCALING = "PixelValueTransformationSequence"


def load(file: IO[bytes]) -> Any:
    """Return a file's record, or None if it is a report, a segmentation or the like."""
    record = library("DICOM").dcmread(file)
    if "Rows" in record:
        return None if record.get("Modality") == "SEG" else record
    # A file that breaks off early reads as a short record, but its class tells what it was.
    if "Image Storage" in getattr(record.file_meta.get("MediaStorageSOPClassUID"), "name", ""):
        raise EOFError("it ends before its pixels")
    return None


def read(file: IO[bytes]) -> Iterator[Picture]:
    """Yield every frame of a file."""
    if (record := load(file)) is None:
        raise NoPicture("is a DICOM file without an image. Pass the scan itself.")
    frames = _frames([record])
    try:
        ordered, stack, affine = arranged(frames, one_file=True)
    except NoVolume as reason:
        return _pictures(frames, None, None, f"it is no volume, as {reason}")
    moved = [frame.number for frame in ordered] != list(range(len(frames)))
    return _pictures(ordered, stack, affine, "the frames were sorted by their place" * moved)


def read_series(records: list[Any], only: Sequence[str]) -> Iterator[Picture]:
    """Yield the slices of the one series among some records, or of the one that `only` names."""
    series: dict[str, list[Any]] = {}
    for record in records:
        series.setdefault(record.get("SeriesInstanceUID", ""), []).append(record)
    numbers = {uid: str(own[0].get("SeriesNumber") or "") for uid, own in series.items()}
    unique = all(numbers.values()) and len(set(numbers.values())) == len(numbers)
    names = numbers if unique else {uid: str(n) for n, uid in enumerate(series, 1)}
    chosen = [uid for uid in series if not only or {uid, names[uid]} & set(only)]
    if len(chosen) != 1:
        listed = ", ".join(
            f"{names[uid]} ({own[0].get('SeriesDescription') or 'unnamed'}, {len(own)} files)"
            for uid, own in series.items()
        )
        raise Refusal(f"holds {len(series)} DICOM series: {listed}. Choose one with --only.")
    frames = in_time(_frames(series[chosen[0]]))
    try:
        if len({(x.record.Rows, x.record.Columns, x.record.SamplesPerPixel) for x in frames}) > 1:
            raise NoVolume("its slices differ in size")
        ordered, stack, affine = arranged(frames, one_file=False)
    except NoVolume as reason:
        raise Refusal(
            f"makes no volume: {reason}. Complete the series, or name a folder as the output to "
            "restore each file alone."
        ) from None
    note = "the files give no places along an axis, so they are in the order of their numbers"
    return _pictures(ordered, stack, affine, note * (stack is None and len(frames) > 1))


def _frames(records: list[Any]) -> list[Frame]:
    counts = [int(record.get("NumberOfFrames") or 1) for record in records]
    for record in records:
        pixels = record.Rows * record.Columns
        check_size(record.Rows, record.Columns, sum(counts) * pixels * record.SamplesPerPixel)
    return [Frame(x, n) for x, count in zip(records, counts, strict=True) for n in range(count)]


def _pictures(frames: list[Frame], stack: Any, affine: Any, note: str) -> Iterator[Picture]:
    metadata = {"DICOM header": None} | ({} if affine is None else {PLACE: affine})
    scaled = any(map(_is_scaled, frames))  # then all are floats, so that they have one scale
    for n, frame in enumerate(frames):
        picture = _picture(frame, scaled)
        yield replace(
            picture,
            notes=(*filter(None, [note]), *picture.notes),
            metadata=metadata,
            stack=stack if stack and n % stack.slices == 0 else None,
        )


def _line(frame: Frame) -> tuple[float, float]:
    group = frame.group(_SCALING)
    slope = group.get("RescaleSlope") or frame.record.get("DoseGridScaling") or 1
    return float(slope), float(group.get("RescaleIntercept") or 0)


def _is_scaled(frame: Frame) -> bool:
    return _line(frame) != (1, 0) or bool(frame.record.get("ModalityLUTSequence"))


def _in_units(stored: np.ndarray, frame: Frame) -> np.ndarray:
    if frame.record.get("ModalityLUTSequence"):
        return library("DICOM").pixels.apply_modality_lut(stored, frame.record).astype(float)
    slope, intercept = _line(frame)
    return slope * stored.astype(float) + intercept


def _picture(frame: Frame, scaled: bool) -> Picture:
    record, notes = frame.record, []
    stored = samples = decoder_for(record).as_array(record, index=frame.number)[0]
    if record.PhotometricInterpretation == "PALETTE COLOR":
        samples = library("DICOM").pixels.apply_color_lut(stored, record)[..., :3]
        notes.append("the palette became RGB")
    elif scaled and stored.ndim == 2:
        samples = _in_units(stored, frame).astype(np.float32 if stored.itemsize <= 2 else float)
        notes.append("the stored numbers became the scanner's units")
    if record.PhotometricInterpretation == "MONOCHROME1":
        ends = np.array([0, 2**record.BitsStored - 1])
        ends -= record.PixelRepresentation * 2 ** (record.BitsStored - 1)
        top = (_in_units(ends, frame) if scaled else ends).max()
        samples = (top - samples).astype(samples.dtype if scaled else f"u{stored.itemsize}")
        notes.append(f"MONOCHROME1 was inverted to keep its look: each value x became {top:g} - x")
    dpi = tuple(25.4 / side for side in reversed(frame.pixel or ()))
    picture = replace(from_samples(samples), notes=tuple(notes), missing=_padding(stored, record))
    return described(replace(picture, profile=record.get("ICCProfile") or None), None, dpi)


def _padding(stored: np.ndarray, record: Any) -> np.ndarray | None:
    """Return the pixels outside the scan: one stored number marks them, or a closed range."""
    if stored.dtype.kind == "f":
        return if_any(~np.isfinite(stored))
    ends = [record.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if ends[0] is None:
        return None
    # The cast mends a negative number that was written as if it had no sign.
    marks = np.array([end for end in ends if end is not None]).astype(stored.dtype)
    return if_any((marks.min() <= stored) & (stored <= marks.max()))
