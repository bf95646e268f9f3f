"""A structure's degrees of freedom: which there are, which are held, and which have mass."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._models.values import Value, is_constant
from jaxsid._structures.elements.base import Dof, Element, MatrixElement, Piece
from jaxsid._structures.elements.frames import AXES, Beam, Node, Support
from jaxsid._structures.elements.linear import Mass, Spring
from jaxsid._structures.elements.matrices import Matrices
from jaxsid._structures.elements.points import Point

MOST_DOFS = 200_000

E = TypeVar("E", bound=Element)


class Layout:
    """Degrees of freedom are numbered: those with mass, the massless, the held, and the ground."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        self._kinds: dict[type, list] = {}
        self.nodes: dict[str, tuple[float, float]] = {}
        for node in self.each(Node):
            if node.name in self.nodes:
                raise InputError(f"Two nodes are named {node.name!r}. Rename one.")
            self.nodes[node.name] = (float(node.x), float(node.y))
        self.points = {point.name: point for point in self.each(Point)}
        held: dict[str, None] = {}
        for support in self.each(Support):
            if support.node not in self.nodes:
                raise InputError(
                    f"In {support!r}: {unknown_name(support.node, self.nodes, 'node', 'the frame')}"
                )
            held |= dict.fromkeys(f"{support.node}.{axis}" for axis in support.fixed)
        held |= dict.fromkeys(dof for part in self.each(Matrices) for dof in part.held())
        self.pieces: list[Piece] = [
            piece
            for element in self.each(MatrixElement)
            for piece in element.pieces(self.nodes)
            if not any(is_constant(factor, 0) for factor in piece.factors)
        ]
        self.dofs = [dof for dof in self._declared() if dof not in held]
        if len(self.dofs) > MOST_DOFS:
            raise InputError(
                f"The structure has {len(self.dofs):,} degrees of freedom, over the limit of "
                f"{MOST_DOFS:,}. Use a coarser mesh, or a reduced model through Matrices."
            )
        massed = self.beneath(dof for p in self.pieces if p.matrix == "M" for dof in p.weights)
        massed |= {dof for part in self.each(Matrices) for dof in part.massed()}
        self.massed = [dof for dof in self.dofs if dof in massed]
        self.massless = [dof for dof in self.dofs if dof not in massed]
        self.free = len(self.dofs)
        self.order: list[Dof] = [*self.massed, *self.massless, *held, None]
        self.index = {dof: i for i, dof in enumerate(self.order)}
        self._check_points()
        for element in elements:
            on_node = isinstance(element, Mass) and element.dof in self.nodes
            if not (on_node or isinstance(element, Matrices)):
                self.require_known(element)
        if not self.massed:
            raise InputError(
                "No free part of the structure has mass. Add a Mass, or give the beams one."
            )

    def each(self, kind: type[E]) -> list[E]:
        if kind not in self._kinds:
            self._kinds[kind] = [element for element in self.elements if isinstance(element, kind)]
        return self._kinds[kind]

    def weights(self, name: Dof) -> Mapping[Dof, Value]:
        """A point or a degree of freedom, as a sum of degrees of freedom."""
        return dict(self.points[name].weights.items()) if name in self.points else {name: 1.0}

    def beneath(self, names: Iterable[Dof]) -> set[Dof]:
        """The degrees of freedom that these points, or degrees of freedom, are made of."""
        return {dof for name in names for dof in self.weights(name)}

    def _check_points(self) -> None:
        names = Counter(point.name for point in self.each(Point))
        if taken := [n for n in names if names[n] > 1 or n in self.index or n in self.nodes]:
            raise InputError(f"A Point is named {listed(taken)}, as is another part. Rename it.")
        if nested := self.beneath(names) & names.keys():
            raise InputError(
                f"A Point is made of the point {listed(nested)}. Give its weights by degree of "
                "freedom."
            )

    def _declared(self) -> list[str]:
        """Masses, nodes and matrices declare them; so do two springs that meet at a joint."""
        dofs = [f"{node}.{axis}" for node in self.nodes for axis in AXES]
        springs = Counter(dof for spring in self.each(Spring) for dof in spring.acts_on())
        unseen = {part.dofs for part in self.each(Matrices)}  # many may share their names
        own = set(dofs).union(*unseen)
        for element in self.elements:
            if isinstance(element, Matrices):
                dofs += element.dofs if element.dofs in unseen else ()
                unseen.discard(element.dofs)
            elif isinstance(element, Mass) and element.dof not in self.nodes:
                if not isinstance(element.dof, str):
                    raise InputError(f"{element!r} needs a string to name its degree of freedom.")
                framed = self.nodes and element.dof.rpartition(".")[2] in AXES
                dofs += [] if framed else [element.dof]
        joints = [dof for dof, count in springs.items() if dof is not None and count > 1]
        joints = [dof for dof in joints if not (self.nodes and dof.rpartition(".")[2] in AXES)]
        if clash := [dof for dof in joints if dof in self.nodes]:
            raise InputError(
                f"{listed(clash)} is a node. A spring joins degrees of freedom, such as "
                f"'{clash[0]}.x'."
            )
        dofs = [dof for dof in dofs + joints if dof not in self.points or dof in own]
        return list(dict.fromkeys(dofs))

    def require_known(self, element: Element) -> None:
        for dof in element.acts_on():
            if dof not in self.index and dof not in self.points:
                error = unknown_name(
                    dof, [*self.dofs, *self.points], "degree of freedom", "the structure"
                )
                raise InputError(f"In {element!r}: {error} A Mass or a Node declares one.")

    @property
    def is_frame(self) -> bool:
        """Whether it has beams or imported matrices, which usually bring very high modes."""
        return bool(self.each(Beam) or self.each(Matrices))
