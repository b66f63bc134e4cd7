"""Made-up ND2 and LIF files, for the tests too. No library writes these formats."""

import struct
import zlib
from pathlib import Path
from xml.etree import ElementTree


def nd2_variant(name, value):
    """Encode one named value of an ND2 file's metadata."""
    title = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(nd2_variant(*item) for item in value.items())
        kind, data = (
            11,
            struct.pack("<IQ", len(value), len(title) + 14 + len(body)) + body + bytes(8 * len(value)),
        )
    elif isinstance(value, bytes):
        kind, data = 9, len(value).to_bytes(8, "little") + value
    else:
        kind, data = (
            (6, struct.pack("<d", value)) if isinstance(value, float) else (3, struct.pack("<I", value))
        )
    return bytes([kind, len(title) // 2]) + title + data


def nd2_file(frames, *loops, path="a.nd2", padding=0, compressed=False, **attributes):
    """`frames` maps frames' numbers to values (Y, X, channel, sample). A loop is a type and its fields."""
    first = next(iter(frames.values()))
    height, width, channels, samples = first.shape
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": first[0].nbytes + padding}
    sizes |= {
        "uiComp": channels * samples,
        "uiSequenceCount": len(frames),
        "eCompression": 2 * (not compressed),
    }
    sizes |= dict.fromkeys(("uiBpcInMemory", "uiBpcSignificant"), 8 * first.itemsize) | attributes
    probe = {f"m_{kind}Spectrum": {"uiCount": 0} for kind in ("Excitation", "Emission")}
    plane = {"uiCompCount": samples, "uiModalityMask": 2, "pFluorescentProbe": probe}
    planes = {"uiCount": channels, "sPlaneNew": {f"a{c}": plane for c in range(channels)}}
    picture = {"bCalibrated": 1, "dCalibration": 0.25, "sPicturePlanes": planes}
    chunks = {
        "ImageAttributesLV": nd2_variant("SLxImageAttributes", sizes),
        "ImageMetadataSeqLV|0": nd2_variant("SLxPictureMetadata", picture),
    }
    experiment = {}
    for kind, parameters in reversed(loops):
        inner = {"ppNextLevelEx": {"i0000000000": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": parameters} | inner
        chunks["ImageMetadataLV"] = nd2_variant("SLxExperiment", experiment)
    for number, frame in frames.items():
        rows = b"".join(row.tobytes() + bytes(padding) for row in frame)
        chunks[f"ImageDataSeq|{number}"] = bytes(8) + (zlib.compress(rows) if compressed else rows)
    with open(path, "wb") as file:

        def put(name, data, name_bytes=32):
            start = file.tell()
            file.write(
                b"\xda\xce\xbe\x0a" + struct.pack(f"<IQ{name_bytes}s", name_bytes, len(data), name) + data
            )
            return name + struct.pack("<QQ", start, len(data))

        put(b"ND2 FILE SIGNATURE CHUNK NAME01!", struct.pack("64s", b"Ver3.0"))
        entries = b"".join(put(f"{name}!".encode(), data, 4072) for name, data in chunks.items())
        end = struct.pack("<32sQ", b"ND2 CHUNK MAP SIGNATURE 0000001!", file.tell())
        put(b"ND2 FILEMAP SIGNATURE NAME 0001!", entries + end)


def z_loop(count):
    return 4, {"uiCount": count, "dZStep": 1.0}


def lif_image(name, stored, order, tags=(0,), planned=None):
    """Describe the array `stored`, whose axes are in `order`. It may be a view that leaves out padding."""
    strides = dict(zip(order, stored.strides))
    lengths = dict(zip(order, stored.shape)) | (planned or {})
    element = ElementTree.Element("Element", Name=name)
    description = element
    for tag in "Data", "Image", "ImageDescription":
        description = ElementTree.SubElement(description, tag)
    channels, dimensions = (ElementTree.SubElement(description, tag) for tag in ("Channels", "Dimensions"))
    for index, tag in enumerate(tags):
        numbers = {"DataType": 0, "ChannelTag": tag, "Resolution": 8 * stored.itemsize, "Min": 0, "Max": 1}
        numbers |= {"BytesInc": index * strides.get("C", 0), "BitInc": 0, "IsLUTInverted": 0}
        words = {"Unit": "", "NameOfMeasuredQuantity": "", "LUTName": f"LUT {index}"}
        ElementTree.SubElement(
            channels, "ChannelDescription", {k: str(v) for k, v in numbers.items()} | words
        )
    for axis in order.replace("C", ""):
        numbers = {
            "DimID": "XYZT".index(axis) + 1,
            "NumberOfElements": lengths[axis],
            "BytesInc": strides[axis],
        }
        numbers |= {"Origin": 0, "Length": (lengths[axis] - 1) * (3 if axis == "T" else 2e-7), "BitInc": 0}
        unit = "s" if axis == "T" else "m"
        ElementTree.SubElement(
            dimensions, "DimensionDescription", {k: str(v) for k, v in numbers.items()}, Unit=unit
        )
    return element, (stored if stored.base is None else stored.base).tobytes()


def lif_file(*images, path="a.lif"):
    root = ElementTree.Element("LMSDataContainerHeader", Version="2")
    children, blocks = (
        ElementTree.SubElement(ElementTree.SubElement(root, "Element", Name="all"), "Children"),
        b"",
    )
    for number, (element, data) in enumerate(images):
        children.append(element)
        ElementTree.SubElement(element, "Memory", Size=str(len(data)), MemoryBlockID=f"B{number}")
        blocks += (
            struct.pack("<IIcQcI", 112, 18, b"*", len(data), b"*", 2)
            + f"B{number}".encode("utf-16-le")
            + data
        )
    xml = ElementTree.tostring(root, "unicode").encode("utf-16-le")
    Path(path).write_bytes(struct.pack("<IIcI", 112, len(xml) + 5, b"*", len(xml) // 2) + xml + blocks)
