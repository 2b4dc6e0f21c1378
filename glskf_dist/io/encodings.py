"""What is kept of a variable's encoding when it is stored: its compression, and its ties to other variables.

The rest is dropped, because an input's packing would wrap filled values.
"""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, ZstdCodec

# Bit noise does not compress, but the bytes of the exponents do, and LZ4 costs next to nothing.
COMPRESSOR = BloscCodec(cname="lz4", clevel=3, shuffle="shuffle")
CHECKSUM = Crc32cCodec()
# CF attributes that name other variables. xarray and rioxarray may hold them in the encoding.
REFERENCES = ("grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms")
NETCDF_COMPRESSORS = ("zlib", "zstd", "bzip2")
BLOSC_SHUFFLES = {0: "noshuffle", 1: "shuffle", 2: "bitshuffle"}
INGESTED = {"glskf_ingest_format": 1}  # the attributes of a store that `ingest` writes

Encoding = dict[str, object]


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Zarr warns that text labels and consolidated metadata are not yet in its standard; users can do nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Zarr V3 specification|Zarr format 3 specification).*")
        warnings.filterwarnings("ignore", message="Object at .* is not recognized")
        yield


def without_encoding(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the encodings, but keep references as attributes, and give times the units of their bounds."""
    plain = dataset.drop_encoding()
    for name, variable in plain.variables.items():
        encoding = dataset.variables[name].encoding
        variable.attrs = {key: encoding[key] for key in REFERENCES if key in encoding} | variable.attrs
    for variable in plain.variables.values():
        bounds = plain.variables.get(variable.attrs.get("bounds"))
        if bounds is not None and variable.dtype.kind in "MO":
            instants = xr.Variable("instant", np.unique(np.append(variable.to_numpy(), bounds.to_numpy())))
            encoded = xr.coders.CFDatetimeCoder().encode(instants)
            variable.encoding = {key: encoded.attrs[key] for key in ("units", "calendar") if key in encoded.attrs}
    return plain


def _as_codec(compressor: object) -> BytesBytesCodec:
    """The codec of Zarr 3 for a compressor, which may be one of Zarr 2."""
    if isinstance(compressor, BytesBytesCodec):
        return compressor
    config = compressor.get_config() if hasattr(compressor, "get_config") else {}
    match config.get("id"):
        case "blosc":
            shuffle = BLOSC_SHUFFLES.get(config["shuffle"], "shuffle")
            return BloscCodec(cname=config["cname"], clevel=config["clevel"], shuffle=shuffle)  # type: ignore[arg-type]
        case "zstd":
            return ZstdCodec(level=config["level"])
        case "zlib" | "gzip":
            return GzipCodec(level=config["level"])
    return COMPRESSOR


def zarr_encodings(dataset: xr.Dataset) -> dict[Hashable, Encoding]:
    """For each variable, the compressor that it asks for or else the usual one, and then a checksum."""
    plain = without_encoding(dataset)
    encodings = {}
    for name, variable in dataset.variables.items():
        asked = variable.encoding.get("compressors") or variable.encoding.get("compressor") or COMPRESSOR
        codecs = map(_as_codec, asked if isinstance(asked, list | tuple) else [asked])
        compressors = [codec for codec in codecs if codec != CHECKSUM]
        encodings[name] = plain.variables[name].encoding | {"compressors": [*compressors, CHECKSUM]}
    return encodings


def netcdf_compression(variable: xr.Variable) -> Encoding:
    """The keys of an encoding that compress `variable` as it asks. Each Dask chunk is compressed by itself."""
    asked = variable.encoding
    method = asked.get("compression") or next((name for name in NETCDF_COMPRESSORS if asked.get(name)), None)
    if not method or not variable.ndim or variable.dtype.kind not in "bfiu":
        return {}
    encoding: Encoding = {"compression": method if method in NETCDF_COMPRESSORS else "zlib"}
    encoding |= {key: asked[key] for key in ("complevel", "shuffle") if key in asked}
    if variable.chunks:
        encoding["chunksizes"] = tuple(map(max, variable.chunks))
    return encoding
