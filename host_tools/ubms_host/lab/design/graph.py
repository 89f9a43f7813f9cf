"""The graph to design for: from a graph file, a board or a scenario; checked and weighted."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import networkx as nx
import numpy as np
from pydantic import Field, model_validator

from ubms.sample import MAX_CELLS
from ubms_host.config.balancing import board_delay_s
from ubms_host.config.board import load_board, shipped_boards
from ubms_host.config.files import Section, find, load, read_toml
from ubms_host.errors import BadInput
from ubms_host.lab.design.lmi import Matrix
from ubms_host.sim.scenario import SHIPPED as SCENARIOS
from ubms_host.sim.scenario import load_scenario

FIVE_CELL = Path(__file__).with_name("five-cell.toml")
USUAL_DELAY_S = board_delay_s(100, 1)

Node = Annotated[int, Field(ge=1, le=MAX_CELLS)]
Positive = Annotated[float, Field(ge=1e-9, le=1e9)]


class Cell(Section):
    """The paper's cell: a capacitor for the charge, and two RC pairs."""

    capacity_f: Positive
    short_ohm: Positive
    short_f: Positive
    long_ohm: Positive
    long_f: Positive


class GraphFile(Section):
    version: Literal[1] = 1
    nodes: Node | None = None  # the highest in `links`, unless given
    directed: bool = False  # if so, the link [1, 2] lets node 1 hear node 2 and not the reverse
    links: tuple[tuple[Node, Node], ...] = Field(min_length=1)
    cell: Cell | None = None

    @model_validator(mode="after")
    def _joins_two_nodes(self) -> Self:
        for one, other in self.links:
            if one == other:
                raise ValueError(f"links: [{one}, {other}] joins a node to itself. Remove it")
            if self.nodes and max(one, other) > self.nodes:
                raise ValueError(f"links: [{one}, {other}] goes past nodes = {self.nodes}. Mend one of them")
        return self


@dataclass(frozen=True)
class Graph:
    name: str
    links: nx.DiGraph  # nodes count from 1; an edge leads from a node to one that it hears
    cell: Cell | None = None  # the paper's system; without it, the nodes are a board's modules
    board_delay_s: float | None = None
    note: str = ""

    def weights(self, weighting: str) -> Matrix:
        """The paper's E: a link's weight off the diagonal, and rows that sum to zero."""
        links = self.links.copy()
        if weighting == "betweenness":
            nx.set_edge_attributes(links, nx.edge_betweenness_centrality(links), "weight")
        matrix: Matrix = nx.to_numpy_array(links, sorted(links))
        if weighting == "betweenness":
            sums = matrix.sum(axis=1, keepdims=True)
            matrix /= np.where(sums > 0, sums, 1)
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix


def load_graph(name: str) -> Graph:
    path = FIVE_CELL if name == "five-cell" else Path(name)
    if path.is_file() and not read_toml(path).keys() & {"pack", "board"}:
        file = load(GraphFile, path, newest_version=1)
        links = nx.empty_graph(range(1, (file.nodes or max(map(max, file.links))) + 1), nx.DiGraph)
        links.add_edges_from(file.links)
        graph = Graph(name, links if file.directed else links.to_undirected().to_directed(), file.cell)
    else:
        graph = _of_board(name)
    _check_agreement(graph)
    return graph


def _of_board(name: str) -> Graph:
    """A board's modules: linked as its [consensus] table has them, or else each to its ring neighbours."""
    boards = shipped_boards()
    if (Path(name) / "board.toml").is_file() and name not in boards | SCENARIOS:
        name = str(Path(name) / "board.toml")
    path = find(name, {"five-cell": FIVE_CELL, **SCENARIOS, **boards}, "graph, board or scenario")
    values = read_toml(path)
    # A board is refused while its certificate is missing or too short, which is why the user is here.
    without = {"consensus": None, "flyback": None}
    board = load_scenario(name, without).board if "board" in values else load_board(name, overrides=without)
    count = board.pack.modules
    if count < 2:
        raise BadInput(f"{name}: its one module has no other to agree with. Consensus needs two or more.")
    links = _own_links(values, count) or nx.cycle_graph(count).to_directed()
    bare = "pack" in values and "flyback" not in values
    return Graph(
        name,
        nx.convert_node_labels_to_integers(links, first_label=1),
        board_delay_s=board_delay_s(board.tick_ms, board.estimate_s),
        note="This board has no [flyback] table yet, and the law needs equalizers to drive." * bare,
    )


def _own_links(values: dict[str, Any], modules: int) -> nx.DiGraph | None:
    try:
        weights = np.array(values["consensus"]["weights"], dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    if weights.shape != (modules, modules):
        return None
    np.fill_diagonal(weights, 0)
    return nx.from_numpy_array(weights > 0, create_using=nx.DiGraph, edge_attr=None)


def _check_agreement(graph: Graph) -> None:
    """Neighbours reach one value only if some node is heard, link by link, by all."""
    deaf = sorted(sorted(group) for group in nx.attracting_components(graph.links))
    if len(deaf) > 1:
        first, second = (
            f"node{'s' * (len(group) > 1)} {', '.join(map(str, group[:8]))}{', ...' * (len(group) > 8)}"
            for group in deaf[:2]
        )
        raise BadInput(
            f"{graph.name}: this graph cannot agree. No link lets {first} hear {second}, or the reverse, "
            f"even through others. Add one, such as [{deaf[0][0]}, {deaf[1][0]}]."
        )


def modes(weights: Matrix) -> list[complex]:
    """The eigenvalues, from the zero downwards, with one of each complex pair."""
    eigenvalues = (complex(value) for value in np.round(np.linalg.eigvals(weights), 12))
    return sorted((value for value in eigenvalues if value.imag >= 0), key=lambda value: -value.real)
