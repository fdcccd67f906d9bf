"""Where GStreamer's caps put the samples of raw video and audio, as NumPy sees them."""
import math
import re
from dataclasses import dataclass
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

Plane = tuple[int, int]  # the offset, and the stride or, for audio, the size

_FIELD = re.compile(r',\s*([\w-]+)\s*=\s*(?:\(\w+\)\s*)?("(?:\\.|[^"\\])*"|[^,;]*)')
_AUDIO_SAMPLE = re.compile(r"([SU])8|([SU])(16|32)([LB])E|(F)(32|64)([LB])E")

# For each plane: by how much its width and its height are divided, and its samples for a pixel.
_FULL, _HALF, _QUARTER = (1, 1, 1), (2, 1, 1), (2, 2, 1)
_VIDEO_FORMATS = {name: (dtype, planes) for names, dtype, planes in (
    ("GRAY8", "u1", [_FULL]),
    ("GRAY16_LE", "<u2", [_FULL]),
    ("GRAY16_BE", ">u2", [_FULL]),
    ("YUY2 UYVY YVYU", "u1", [(1, 1, 2)]),
    ("RGB BGR", "u1", [(1, 1, 3)]),
    ("RGBA BGRA ARGB ABGR RGBx BGRx xRGB xBGR AYUV", "u1", [(1, 1, 4)]),
    ("I420 YV12", "u1", [_FULL, _QUARTER, _QUARTER]),
    ("I420_10LE", "<u2", [_FULL, _QUARTER, _QUARTER]),
    ("Y42B", "u1", [_FULL, _HALF, _HALF]),
    ("Y444 GBR RGBP BGRP", "u1", [_FULL] * 3),
    ("NV12 NV21", "u1", [_FULL, (2, 2, 2)]),
    ("P010_10LE", "<u2", [_FULL, (2, 2, 2)]),
) for name in names.split()}


class Video:
    def __init__(self, name: str, width: int, height: int) -> None:
        dtype, planes = _VIDEO_FORMATS[name]
        self.dtype = np.dtype(dtype)
        self.shapes = [(-(-height // down), -(-width // across), *([n] if n > 1 else []))
                       for across, down, n in planes]
        self._row_multiple = max(down for _, down, _ in planes)

    def _row_bytes(self, shape: Sequence[int]) -> int:
        return math.prod(shape[1:]) * self.dtype.itemsize

    def default_planes(self) -> tuple[list[Plane], int]:
        """GStreamer's default layout, which pads rows to 4 bytes, and its size."""
        planes, size = [], 0
        for index, shape in enumerate(self.shapes):
            stride = -(-self._row_bytes(shape) // 4) * 4
            planes.append((size, stride))
            size += stride * (shape[0] + (-shape[0] % self._row_multiple if index == 0 else 0))
        return planes, size

    def view(self, data: Any, planes: Sequence[Plane]) -> list[NDArray[Any]]:
        planes = planes or self.default_planes()[0]
        if len(planes) != len(self.shapes):
            raise ValueError("its number of planes is not that of its caps")
        arrays: list[NDArray[Any]] = []
        for (offset, stride), shape in zip(planes, self.shapes):
            row, item = self._row_bytes(shape), self.dtype.itemsize
            if not row <= stride < 1 << 31 or offset + stride * (shape[0] - 1) + row > len(data):
                raise ValueError("a plane does not fit in its data")
            strides = (stride, row // shape[1], item)[:len(shape)]
            arrays.append(np.ndarray(shape, self.dtype, data, offset, strides))
        return arrays


@dataclass
class Audio:
    dtype: "np.dtype[Any]"
    channels: int
    rate: int
    planar: bool

    def view(self, data: Any, planes: Sequence[Plane]) -> list[NDArray[Any]]:
        item = self.dtype.itemsize
        n_samples = len(data) // (item * self.channels)
        if not self.planar:
            return [np.ndarray((n_samples, self.channels), self.dtype, data)]
        size = n_samples * item
        planes = planes or [(i * size, size) for i in range(self.channels)]
        if len(planes) != self.channels:
            raise ValueError("its number of planes is not that of its caps")
        if any(size != planes[0][1] or offset + size > len(data) for offset, size in planes):
            raise ValueError("a plane does not fit in its data")
        return [np.ndarray(size // item, self.dtype, data, offset) for offset, size in planes]


def _count(fields: dict[str, str], name: str, most: int = (1 << 31) - 1) -> int:
    text = fields.get(name, "")
    if not (text.isdecimal() and 0 < int(text) <= most):
        raise ValueError(f"the caps have no valid {name}")
    return int(text)


def layout_of(caps: str) -> Video | Audio | None:
    """None for a stream that is not raw, or whose samples NumPy has no type for."""
    kind = re.split(r"[,(;]", caps, maxsplit=1)[0].strip()
    fields = {name: value.strip().strip('"') for name, value in _FIELD.findall(caps)}
    name = fields.get("format", "")
    if kind == "video/x-raw" and name in _VIDEO_FORMATS:
        height = _count(fields, "height")
        if fields.get("interlace-mode") == "alternate":  # each buffer holds one field
            height = -(-height // 2)
        return Video(name, _count(fields, "width"), height)
    if kind == "audio/x-raw" and _AUDIO_SAMPLE.fullmatch(name):
        order = ">" if name.endswith("BE") else "<"
        letter = {"S": "i", "U": "u", "F": "f"}[name[0]]
        return Audio(np.dtype(f"{order}{letter}{int(name[1:3]) // 8}"),
                     _count(fields, "channels", 1 << 16), _count(fields, "rate"),
                     fields.get("layout") == "non-interleaved")
    return None
