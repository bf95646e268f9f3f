"""The data sets of a Universal File, written field by field as the format defines them."""

import numpy as np
from instrument_files import wrapped

ACCELERATION, FORCE, UNKNOWN = 12, 13, 0
INCH_AND_POUND = (
    "   164\n" + f"{7:10}{'Inch (pound f)':20}{2:10}\n"
    + wrapped([1 / 0.0254, 1 / 4.4482216152605, 1.8, 459.67], 3, "{:25.17E}").replace("E", "D")
)  # fmt: skip


def whole(*values):
    return wrapped(values, 8, "{:10}")


def function_header(
    form, count, first, step, *, kind=4, ends=(2, 3, 1, 3), lines="Hz", top=None, bottom=None
):
    """Of data set 58, from its titles on. `top` and `bottom` are each a quantity and a unit."""
    axes = [(18, lines), top or (ACCELERATION, "NONE"), bottom or (FORCE, "NONE"), (0, "NONE")]
    node, direction, reference, along = ends
    return (
        "NONE\n" * 5
        + f"{kind:5}{1:10}{0:5}{0:10} {'NONE':10}{node:10}{direction:4}"
        + f" {'NONE':10}{reference:10}{along:4}\n"
        + f"{form:10}{count:10}{int(step > 0):10}{first:13.5E}{step:13.5E}{0:13.5E}\n"
        + "".join(f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {unit:20}\n" for code, unit in axes)
    )  # fmt: skip


def response(f, values, **options):
    """Data set 58, in single precision and on even lines."""
    form = 5 if np.iscomplexobj(values) else 2
    header = function_header(form, len(f), f[0], f[1] - f[0], **options)
    return "    58\n" + header + wrapped(np.array(values).view(float), 6, "{:13.5E}")


def systems(*matrices, kind=0):
    """Data set 2420, numbered from 1. Each matrix takes local components to global ones."""
    text = "  2420\n" + whole(1) + "rig\n"
    for label, matrix in enumerate(matrices, 1):
        text += whole(label, kind if label > 1 else 0, 8) + f"system {label}\n"
        text += wrapped([*np.ravel(matrix), 0, 0, 0], 3, "{:25.16E}")
    return text


def nodes(places, own_systems=None):
    """Data set 2411, numbered from 1."""
    text = "  2411\n"
    for i, place in enumerate(places):
        text += whole(i + 1, 1, own_systems[i] if own_systems else 1, 8)
        text += wrapped(place, 3, "{:25.16E}").replace("E", "D")
    return text


def _at_nodes(shape):
    return "".join(
        whole(node) + wrapped(np.array(values, None).view(float), 6, "{:13.5E}")
        for node, values in shape.items()
    )


def normal_mode(frequency, shape):
    """Data set 55, with 1% damping. `shape` maps nodes to three floats."""
    notes = wrapped([frequency, 1.0, 0.01, 0.0], 6, "{:13.5E}")
    head = "    55\n" + "NONE\n" * 5 + whole(1, 2, 2, 8, 2, 3) + whole(2, 4, 1, 1)
    return head + notes + _at_nodes(shape)


def complex_mode(pole, modal_a, shape):
    notes = wrapped([pole.real, pole.imag, modal_a.real, modal_a.imag, 0, 0], 6, "{:13.5E}")
    head = "    55\n" + "NONE\n" * 5 + whole(1, 3, 2, 8, 5, 3) + whole(2, 6, 1, 1)
    return head + notes + _at_nodes(shape)


def analysis_data(number, frequency, shape):
    """Data set 2414, of a normal mode with 2% damping."""
    head = "  2414\n" + whole(number) + "a mode\n" + whole(1) + "NONE\n" * 5
    head += whole(1, 2, 2, 8, 2, 3) + whole(0, 0, 1, 0, 0, number, 0, 0) + whole(0, 0)
    notes = wrapped([0, frequency, 0, 1.0, 0.02, *[0] * 7], 6, "{:13.5E}")
    return head + notes + _at_nodes(shape)
