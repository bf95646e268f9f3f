"""Files as rigs, phones and loggers write them, with invented numbers."""

import gzip
import struct
import zipfile

import h5py
import nptdms
import numpy as np
import scipy.io

T = np.arange(200) / 100
X = np.round(np.exp(-T) * np.cos(19 * T), 4)
F = np.round(np.sin(13 * T), 4)


def rows(*columns, form="{}", delimiter=","):
    lines = (delimiter.join(map(form.format, row)) for row in zip(*columns, strict=True))
    return "".join(line + "\n" for line in lines)


def wrapped(values, per_line, form):
    starts = range(0, len(values), per_line)
    return "".join("".join(map(form.format, values[i : i + per_line])) + "\n" for i in starts)


def with_cell(values, at, cell):
    return [cell if i == at else value for i, value in enumerate(values)]


MS = np.arange(200) * 10
PLAIN = "time,x\n" + rows(T, X)


def lvm(*segments, times=False):
    """Each segment is its clock time, its step as text, its stated length and its values."""
    text = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\n***End_of_Header***\t\n"
    for clock, step, length, values in segments:
        text += (
            f"\t\nChannels\t1\t\nSamples\t{length}\t\nDate\t2026/03/04\t\nTime\t{clock}\t\n"
            f"Y_Unit_Label\tN\t\nX_Dimension\tTime\t\nX0\t0.0E+0\t\nDelta_X\t{step}\t\n"
            "***End_of_Header***\t\t\nX_Value\tx\tComment\n"
        )
        stamps = T[: len(values)] if times else [""] * len(values)
        text += rows(stamps, values, delimiter="\t")
    return text


def uff(*sets, end="    -1"):
    return "".join(f"{end}\n{text}{end}\n" for text in sets)


def function(values, name="x", start=0.0, unit="s"):
    """Data set 58, in double precision."""
    axes = [(17, unit), (12, "m/s2"), (0, "NONE"), (0, "NONE")]
    return (
        f"    58\n{name}\n" + "NONE\n" * 4
        + f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{4:10}{3:4} {'NONE':10}{1:10}{3:4}\n"
        + f"{4:10}{len(values):10}{1:10}{start:13.5E}{0.01:13.5E}{0:13.5E}\n"
        + "".join(f"{kind:10}{0:5}{0:5}{0:5} {'NONE':20} {label:20}\n" for kind, label in axes)
        + wrapped(values, 4, "{:20.12E}")
    )  # fmt: skip


def mode(shape, per_node, eigenvalue=None):
    """Data set 55, of 5 Hz unless it is complex. `shape` has a row for each node."""
    real = eigenvalue is None
    kinds = [1, 2 if real else 3, {1: 1, 3: 2, 6: 3}[per_node], 8, 2 if real else 5, per_node]
    notes = [5.0, 1, 0.01, 0] if real else [eigenvalue.real, eigenvalue.imag, 0, 0, 0, 0]
    text = "    55\n" + "NONE\n" * 5 + wrapped(kinds, 6, "{:10}")
    text += wrapped([2, len(notes), 1, 1], 8, "{:10}") + wrapped(notes, 6, "{:13.5e}")
    for node, values in enumerate(shape, 1):
        text += f"{node:10}\n" + wrapped(np.asarray(values).view(float), 6, "{:13.5e}")
    return text


def knet(counts, direction="N-S", time="12:00:15"):
    notes = {
        "Origin Time": "2026/03/04 11:59:00",
        "Record Time": f"2026/03/04 {time}",
        "Sampling Freq(Hz)": "100Hz",
        "Duration Time(s)": "2",
        "Dir.": direction,
        "Scale Factor": "3920(gal)/6182761",
        "Memo.": "",
    }
    return "".join(f"{key:18}{note}\n" for key, note in notes.items()) + wrapped(counts, 8, "{:8} ")


def v2(*channels):
    text = ""
    for number, values in enumerate(channels, 1):
        text += f"Corrected accelerogram   invented   Chan {number:2}: 90 Deg\n   12   34   56\n"
        for kind, unit in (("accel", "cm/sec2"), ("veloc", "cm/sec"), ("displ", "cm")):
            text += f"{len(values):6} points of {kind} data equally spaced at  .010 sec, "
            text += f"in {unit}. (8f10.5)\n" + wrapped(values, 8, "{:10.5f}")
            values = values / 10
        text += f"/&  ----------  End of data for channel {number:2}  ----------\n"
    return text


def tdms(**channels):
    """Each channel is its values and its properties."""

    def write(path):
        with nptdms.TdmsWriter(path) as writer:
            objects = [nptdms.ChannelObject("g", name, *item) for name, item in channels.items()]
            writer.write_segment(objects)

    return write


def hdf5(**items):
    """Each item is a value, or a value and its attributes."""

    def write(path):
        with h5py.File(path, "w") as file:
            for name, item in items.items():
                file[name], notes = item if isinstance(item, tuple) else (item, {})
                for key, note in notes.items():
                    file[name].attrs[key] = note

    return write


def matlab(**variables):
    return lambda path: scipy.io.savemat(path, variables)


def beside_an_object(path):
    """MATLAB writes a string as an opaque array: three names, and a handle."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    words = struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
    handle = array(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, words))
    scipy.io.savemat(path, {"t": T, "x": X})
    names = (element(1, name) for name in (b"note", b"MCOS", b"string"))
    path.write_bytes(path.read_bytes() + array(17, *names, handle))


def handle_only(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["run"] = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])
        file["run"].attrs.update(MATLAB_class=np.bytes_("timetable"), MATLAB_object_decode=3)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def zipped(members):
    def write(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in members.items():
                archive.writestr(name, text)

    return write


def ods(table):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'  # noqa: E501
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    space = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{space}:{name}:1.0"' for name in ("office", "table", "text"))
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in table)
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": f'<manifest:manifest xmlns:manifest="{space}:manifest:1.0"/>',
            "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Run">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def _block(part):
    heading = "\nData Acquisition\t\t\tTime:\t1.00\ts\nRunning Time\tx\tForce\ns\tmm\tkN\n"
    return heading + rows(T[part], X[part], F[part], delimiter="\t")


_CATMAN = (
    "HBM_CATMAN_DATAFILE_40\n\n04.03.2026\n10:00\nCHANNELS: 3\n\nZeit 1 CH=1\tKraft CH=2\tx CH=3\n"
    "s\tN\tmm\n" + rows(*[["04.03.26 10:00:00", "dt =10 ms", "MX840"]] * 3, delimiter="\t") + "\n"
)  # fmt: skip
_STRUCT = {"time": T, "signals": {"values": X, "dimensions": 1, "label": ""}}

# Each has X at 100 Hz, as "x" unless a name follows; then any unit.
READABLE = {
    "epoch_ms.csv": ("timestamp,x\n" + rows(1_790_000_000_000 + MS, X),),
    "epoch_us.csv": ("timestamp,x\n" + rows(1_790_000_000_000_000 + 1000 * MS, X),),
    "msecs.csv": ("Time_msecs,x\n" + rows(MS, X),),
    "tight_units.txt": ("A quake\nTime[ms] x[g]\n" + rows(MS + 0.5, X, delimiter="\t"), "x", "g"),
    "spaced_names.txt": ("A quake\nTime[s] x[g]\n" + rows(T, X, delimiter="\t"), "x", "g"),
    "step_in_ms.h5": (hdf5(x=X, dt=(10.0, {"units": "ms"})),),
    "behind_a_mark.csv": (";Rate, 100,Hz\n;Headers, time,x,y\n" + rows(T, X, F) + "; stopped\n",),
    "behind_a_label.txt": ("# Columns: t x y\n" + rows(T, X, F, delimiter=" "),),
    "packed.h5": (
        hdf5(
            x=(
                np.int16(np.rint(1e4 * X - 50)),
                {"fs": 100, "scale_factor": 1e-4, "add_offset": 0.005, "units": "m"},
            )
        ),
        "x",
        "m",
    ),
    "beside_an_object.mat": (beside_an_object,),
    "dangling.h5": (hdf5(x=X, fs=100, old=h5py.SoftLink("/gone")),),
    "sheet.ods": (ods([["Time [s]", "x [m]"], *zip(T, X, strict=True)]), "x", "m"),
    "blanks.uff": (uff(function(X), end="    -1  "), "x", "m/s2"),
    "fortran.uff": (uff(function(X).replace("E+", "D+").replace("E-", "D-")),),
    "windows.uff": (uff(function(X)).replace("\n", "\r\n"),),
    "with_a_group.uff": (uff(function(X), "  2467\n         1         0\nLeft\n"),),
    "marker.at2": (
        "A\nB\nACCELERATION TIME HISTORY IN UNITS OF G\nNPTS=  200, DT= .01000 SEC\n"
        + wrapped(X, 8, "{:10.5f}")
        + "*** End Data ***\n",
        "acceleration",
        "g",
    ),
    "catman.asc": (_CATMAN + rows(T, F, X, delimiter="\t").replace(".", ","), "x", "mm"),
    "blocks.dat": ("MTS793|MPT|ENU|1\n" + _block(slice(90)) + _block(slice(90, 200)), "x", "mm"),
    "scope.mat": (matlab(x=X, Tinterval=0.01, Tstart=-0.1, Length=200),),
    "two_clocks.csv": (
        "time,seconds_elapsed,x\n" + rows(1_790_000_000 * 10**9 + 10**6 * MS, T, X),
    ),
    "fewer_names.csv": ("timestamp, x\n" + rows(T, X, F),),
    "row_numbers.csv": ("time,x\n" + rows(range(1, 201), T, X),),
    "run.csv.gz": (gzip.compress(PLAIN.encode()),),
    "phone.zip": (zipped({"Raw Data.csv": PLAIN, "meta/device.csv": '"property","value"\n'}),),
    "one_run.csv": ("Time (s) Run #1,Angle (rad) Run #1\n" + rows(T, X), "Angle", "rad"),
    "short_names.txt": (
        "Vernier Format 2\nLatest\nTime\tPosition\tVelocity\nt\tx\tv\ns\tm\tm/s\n\n"
        + rows(T, X, F, delimiter="\t"),
        "Position",
        "m",
    ),
    "simulink.mat": (matlab(Theta=_STRUCT), "Theta"),
    "segments.lvm": (
        lvm(("10:00:00.0", "0.010000", 80, X[:80]), ("10:00:00.8", "0.010000", 120, X[80:])),
        "x",
        "N",
    ),
}


def write(folder, name, content):
    path = folder / name
    if callable(content):
        content(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
