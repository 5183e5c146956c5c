"""What a codec is given, and what it gives back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from rangestore.arrays import Array, Shape
from rangestore.codecs.cells import Cells, Sides, measure_cells
from rangestore.codecs.infill import fill_voids
from rangestore.concurrency import cached_property
from rangestore.errors import DamageError, RangestoreError
from rangestore.kernels.bitmap import count_bits, unpack_bitmap
from rangestore.raster.window import Window

Effort = Literal["fast", "default", "max"]
TileDecoder = Callable[[Array], Array]
"""From tile numbers (int64, rising) to their integers, indexed [tile, row, column]."""


class UnsuitableError(RangestoreError):
    """A codec cannot hold this plane, so the chunk falls back to one that can."""


def _valid_mask(present: Array, shape: Shape) -> Array | None:
    complete = count_bits(present) == shape[0] * shape[1]
    return None if complete else unpack_bitmap(present, shape)


@dataclass(frozen=True)
class Plane:
    """The integers of one chunk, of which at least one is valid."""

    values: Array
    """Any int32, C-contiguous, not to be changed. A void holds some integer of the valid range."""
    present: Array
    """The bitmap of valid pixels. The chunk stores it, and the decoder gets it too."""
    cell_size: int = 16
    tolerance: int = 0
    """How far a decoded integer may lie from its value. If not 0, values are within +-2**30."""
    step: float | None = None
    """If given, the quantizer step to use, with no bound on the error."""
    effort: Effort = "default"
    float_bits: bool = False
    """A hint that the integers are float32 bits, with those of negative numbers mirrored."""
    for_psnr: bool = False
    """A hint that the step is chosen to meet `psnr`, so only the squared error counts."""

    @property
    def shape(self) -> Shape:
        return self.values.shape[0], self.values.shape[1]

    @cached_property
    def valid(self) -> Array | None:
        """`present` as booleans, or None if every pixel is valid."""
        return _valid_mask(self.present, self.shape)

    @cached_property
    def filled(self) -> Array:
        """The values with voids filled in smoothly, so that they cost a transform few bits."""
        return self.values if self.valid is None else fill_voids(self.values, self.valid)

    @cached_property
    def cells(self) -> Cells:
        """The index that the chunk gets if the codec is exact."""
        return measure_cells(self.values, self.present, self.cell_size)


class Encoded(NamedTuple):
    """A coded plane."""

    body: bytes
    decoded: Array | None = None
    """Exactly what the decoder will give at valid pixels, or None if that is `Plane.values`."""
    shared: bytes = b""
    """What every tile needs, such as entropy tables."""
    tile_lengths: Array | None = None
    """If tiles decode alone, the bytes that each has in `body`, row by row."""
    sides: Sides | None = None
    """Flags to store in the index."""

    @property
    def size(self) -> int:
        return len(self.body) + len(self.shared)


@dataclass(frozen=True)
class Payload:
    """What a decoder is given. Checksums have passed, but the bytes may still be hostile."""

    shape: Shape
    present: Array
    cells: Cells
    shared: Array
    """uint8, and like `body` followed by `SLACK` zeros."""
    body: Array
    """Of a tiled codec, only the tiles that are asked for need be there."""
    tile_starts: Array
    """int32: where each tile begins in `body`, and then where the last ends."""
    memo: dict[str, Any] = field(default_factory=dict)
    """Kept between reads of a chunk, for small things that follow from all but `body`."""

    @cached_property
    def valid(self) -> Array | None:
        """`present` as booleans, or None if every pixel is valid."""
        return _valid_mask(self.present, self.shape)


@dataclass(frozen=True)
class Codec(ABC):
    """A way to code integers. A subclass is a frozen dataclass whose fields are its options.

    Options steer only the encoder. A decoder learns everything from the payload, gives the same
    integers on every CPU, and raises `DamageError` for bytes that make no sense.
    """

    name: ClassVar[str]
    lossy: ClassVar[bool] = False
    """Whether it uses `tolerance` and `step`. If not, values are quantized before it sees them."""
    wide: ClassVar[bool] = False
    """Whether it also takes int64."""
    cell_size: ClassVar[int] = 16
    """The cell size of a store that names this codec. It must work with 8 and with 16."""

    @abstractmethod
    def encode(self, plane: Plane) -> Encoded:
        """Code a plane, or raise `UnsuitableError`."""

    @classmethod
    def decode(cls, payload: Payload) -> Array:
        """The whole plane, C-contiguous, if it was coded without `tile_lengths`."""
        raise DamageError(f"the {cls.name} codec needs tiles, and it has none")

    @classmethod
    def tile_decoder(cls, payload: Payload) -> TileDecoder:
        """A decoder of tiles, if the plane was coded with `tile_lengths`.

        It is called with a few tiles at a time, and may reuse its result at the next call.
        """
        raise DamageError(f"it has tiles, which the {cls.name} codec does not write")

    @classmethod
    def decode_reduced(cls, payload: Payload, stride: int) -> Array:
        """Exactly `decode(payload)[::stride, ::stride]`. Override it if that takes less work."""
        return cls.decode(payload)[::stride, ::stride]

    @classmethod
    def candidates(cls, effort: Effort, rate: float, lossless: bool) -> Sequence[Codec]:
        """The settings for `auto` to try, on a chunk that `predictive` codes at `rate` bit/px."""
        return [cls()] if effort == "max" else []

    @classmethod
    def unbounded_candidates(cls, effort: Effort, rate: float) -> Sequence[Codec]:
        """As `candidates`, under `bpp` or `psnr`, where no corrections have to be paid for."""
        return cls.candidates(effort, rate, False)


class DirectDecoder(ABC):
    """A `TileDecoder` that can put each row to use while it is still in the CPU's cache."""

    @abstractmethod
    def place(
        self,
        tiles: Array,
        window: Window,
        out: Array,
        origin: tuple[int, int],
        fill: Array,
        scaling: tuple[float, ...] | None = None,
    ) -> None:
        """Write a window into a plane at `origin`: as uint16, or with `scaling` as float32."""

    @abstractmethod
    def match(
        self, tiles: Array, depths: Array, first: int, last: int, wanted: Array, hits: Array
    ) -> None:
        """Set in `hits` the wanted pixels from `first` to `last`. A depth is the rows needed."""
