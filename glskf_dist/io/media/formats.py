"""The format that each suffix stands for."""

from typing import NamedTuple


class Video(NamedTuple):
    container: str
    codec: str
    options: dict[str, str]


IMAGES = {  # by their names in Pillow
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".gif": "GIF",
    ".pgm": "PPM",
    ".ppm": "PPM",
}
LOSSLESS = "ffv1"
VIDEOS = {
    ".mkv": Video("matroska", LOSSLESS, {}),
    ".avi": Video("avi", LOSSLESS, {}),
    ".mp4": Video("mp4", "libx264", {"crf": "12"}),
    ".m4v": Video("mp4", "libx264", {"crf": "12"}),
    ".mov": Video("mov", "libx264", {"crf": "12"}),
    ".webm": Video("webm", "libvpx-vp9", {"crf": "12", "b": "0"}),
    ".y4m": Video("yuv4mpegpipe", "rawvideo", {}),
}
VOLUMES = (".nii", ".nii.gz")
