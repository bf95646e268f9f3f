"""Which format a file has. Its content decides, and its name only where that says nothing."""

import re
import zipfile
from pathlib import Path

from jaxsid._core.errors import InputError
from jaxsid._io.formats.lines import find_encoding
from jaxsid._io.formats.strong_motion import V2_BLOCK

_MAGIC = {
    rb"MATLAB.{0,20}MAT-file": "MATLAB",
    rb"\x89HDF": "HDF5",
    rb"\x93NUMPY": "NumPy",
    rb"TDSm": "TDMS",
    rb"\xd0\xcf\x11\xe0": "spreadsheet",
    rb"(RIF[FX]|RF64)....WAVE": "WAV",
    rb"PAR1": "Parquet",
    rb"(MDF     |UnFinMF )\d\.\d": "MDF",
    rb"MS\x03|[\d \0]{6}[DRQM][ \0][\w -]{12}.?[\x07\x08]": "miniSEED",  # up to the year
    rb"\x1f\x8b\x08": "gzip",
    rb"BZh\d1AY": "bzip2",
    rb"\xfd7zXZ\0": "xz",
}
_SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xlsm", ".ods"), "spreadsheet"),
    **dict.fromkeys((".h5", ".hdf5"), "HDF5"),
    **dict.fromkeys((".npy", ".npz"), "NumPy"),
    **dict.fromkeys((".uff", ".unv"), "Universal File"),
    ".mat": "MATLAB",
    ".tdms": "TDMS",
    ".at2": "PEER",
    ".v2": "CSMIP V2",
}
_UNPACK = "Unpack it first."
_TO_WAV = "Convert it to WAV, as with ffmpeg or Audacity."
_WITH_OBSPY = "Convert it to miniSEED with ObsPy: obspy.read(path).write('new.mseed')."
# Formats that are not read: how each starts, its suffixes, and what to do.
_OTHERS = {
    "a Dewesoft file": (rb"MULTI_STREAM_FILE", ".dxd .d7d .dxz", "Export it as MATLAB or CSV."),
    "an imc FAMOS file": (rb"\|CF,\d", "", "Export it from FAMOS as MATLAB or CSV."),
    "an MTS RPC III file": (rb"FORMAT\0", ".rsp .drv .tim", "Export it as MATLAB or CSV."),
    "an HBM catman binary file": (None, ".bin", "If so, export it as MATLAB or ASCII."),
    "a Simcenter Testlab file": (None, ".ldsf .lms", "Export it as Universal File or MATLAB."),
    "an analyser's SDF file": (rb"B\0\0\x0a", ".sdf", "Convert it with SDFTOASC or SDFTOML."),
    "a Tektronix or Rigol waveform": (rb"..:WFM#|:WFMP", ".wfm .isf", "Save it as CSV."),
    "a PicoScope file": (None, ".psdata", "Save it as MATLAB or CSV."),
    "a DIAdem TDM file": (rb"<\?xml.{0,300}<usi:tdm", ".tdx", "Save it as TDMS."),
    "the index of a TDMS file": (rb"TDSh", "", "Give the .tdms file beside it."),
    "an ASAM ODS file": (rb"<\?xml.{0,300}<atfx", ".btf", "Export it as Universal File or MDF."),
    "a SAC file": (None, ".sac", _WITH_OBSPY),
    "a SEG-Y or SEG-2 file": (None, ".sgy .segy .sg2", _WITH_OBSPY),
    "a full SEED volume": (rb"\d{6}V 010", "", _WITH_OBSPY),
    "a Kinemetrics EVT file": (rb"KMI[^ -~]", ".evt", _WITH_OBSPY),
    "a CSMIP V1 record": (
        rb"(?i)[^\n]{0,40}uncorrected accelerogram",
        "",
        "Give the corrected V2 file of that record, or convert it with gmprocess.",
    ),
    "a COSMOS strong-motion record": (
        rb"\s*[^\n]{0,40}\(Format v\d+\.\d+ with +\d+ text lines",
        "",
        "Convert it to miniSEED with gmprocess, or give the record in CSMIP's V2 format.",
    ),
    "an ANSYS binary file": (
        None,
        ".full .emat .sub .rst",
        "Write its matrices in Matrix Market format, with *SMAT and then *EXPORT,...,MMF.",
    ),
    "a classic netCDF file": (rb"CDF[\1\2\5]", "", "Convert it with: nccopy -k nc4 OLD NEW."),
    "an Arrow or Feather file": (
        rb"ARROW1",
        "",
        "Use Record.from_pandas(pandas.read_feather(path)).",
    ),
    "an SQLite database": (rb"SQLite format", "", "Export the table as CSV."),
    "a JSON file": (rb'\s*(\[\s*)?\{\s*"', "", "Use Record.from_pandas(pandas.read_json(path))."),
    "a Python pickle": (rb"\x80[\2-\5]", "", "Loading one can run code, so save it as .npz."),
    "compressed audio": (rb"fLaC|OggS|ID3[\2-\4]|....ftypM4A", "", _TO_WAV),
    "a 7z, RAR, Zstandard or tar archive": (rb"7z\xbc|Rar!|\(\xb5/\xfd|.{257}ustar", "", _UNPACK),
    "a PDF document": (rb"%PDF-", "", "Export the data themselves."),
    "a Git LFS pointer": (rb"version https://git-lfs", "", "Fetch the data with: git lfs pull."),
}


def _zipped_kind(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if all(name.endswith(".npy") for name in names):
        return "NumPy"
    if "content.xml" in names or any(name.startswith("xl/") for name in names):
        return "spreadsheet"
    return "saved fit" if "fit.json" in names else "zip"


def find_kind(path: Path) -> str:
    """It raises an error for a format that is known but not read."""
    with path.open("rb") as file:
        head = file.read(16384)
    for magic, kind in _MAGIC.items():
        if re.match(magic, head, re.DOTALL):
            return kind
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        return _zipped_kind(path)
    start, suffix = head.decode(find_encoding(head), "replace"), path.suffix.lower()
    if start.startswith("LabVIEW Measurement"):
        return "LVM"
    if re.match(r"\s*?    -1 *[\r\n]+ +\d+b?\b[^.,\r\n]*[\r\n]", start):
        return "Universal File"
    if re.search(r"NPTS\W.*DT\b", "\n".join(start.splitlines()[:6])):
        return "PEER"
    if V2_BLOCK.search(start):
        return "CSMIP V2"
    if re.search(r"^Scale Factor +\S+\(gal\)/", start.replace("\r", "\n"), re.MULTILINE):
        return "K-NET"
    binary = re.search(r"[\x00-\x08]", start)
    for name, (mark, suffixes, remedy) in _OTHERS.items():
        if (mark and re.match(mark, head, re.DOTALL)) or (binary and suffix in suffixes.split()):
            raise InputError(f"It seems to be {name}, which jaxsid does not read. {remedy}")
    return _SUFFIXES.get(suffix, "text")
