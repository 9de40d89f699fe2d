"""A study file, with the published figures that it names."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve._core.files.disk import PathLike, about
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve._core.files.toml_file import read_toml
from mdpsolve.models.network.network import Network
from mdpsolve.validation.study.definition import Definition, PolicyName, Published
from mdpsolve.validation.study.instances import draw
from mdpsolve.validation.study.tables import build_tables

_FOREIGN = {
    "two-clusters": {"demand_points", "side", "keep_stages", "path_ties"},
    "lattice": {"cluster_size", "stages"},
}


class _Figures(Schema):
    source: str
    baseline: PolicyName
    tables: dict[str, Published]


def _read_figures(path: Path, definition: Definition) -> dict[str, Published]:
    """The published tables, without those that are measured against another baseline."""
    figures = parse(_Figures, read_toml(path))
    known = [table.name for table in build_tables(definition, [], {})]
    if unknown := figures.tables.keys() - known:
        raise InputError(
            f"tables: unknown table {min(unknown)!r}; the tables are {', '.join(known)}"
        )
    unlike = () if figures.baseline == definition.baseline else ("improvement", "divergence")
    return {name: table for name, table in figures.tables.items() if name not in unlike}


@dataclass(frozen=True, repr=False)
class Study:
    """A study file: how to draw random networks, what to run on them, and figures to compare with.

    Read one with `Study.load`, and run it with `run_study`.

    Attributes
    ----------
    instances : int
        The number of instances that the file asks for.

    Examples
    --------
    >>> import mdpsolve
    >>> with open("study.toml", "w") as file:
    ...     print('layout = "two-clusters"', file=file)
    ...     print('policies = ["1-stop"]', file=file)
    ...     print("instances = 2", file=file)
    ...     print("steps = 2000", file=file)
    ...     print("optimum = { max_demand_points = 0 }", file=file)
    >>> study = mdpsolve.Study.load("study.toml")
    >>> study
    Study(layout='two-clusters', instances=2)
    """

    _definition: Definition
    _published: dict[str, Published]

    @classmethod
    def load(cls, path: PathLike) -> Study:
        """Read a TOML study file, and the file of published figures that it names, if any.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Study
            The study, ready for `run_study`.

        Raises
        ------
        InputError
            If either file cannot be read or is invalid.
        """
        with about(path):
            definition, published = parse(Definition, read_toml(path)), {}
            ranges = definition.generator
            if foreign := ranges.model_fields_set & _FOREIGN[definition.layout]:
                raise InputError(
                    f"generator: {min(foreign)} does not apply to the layout {definition.layout}"
                )
            if definition.layout == "lattice" and ranges.demand_points[1] > ranges.side**2:
                raise InputError(
                    "generator: there are more demand_points than cells of the lattice"
                )
            stratified = any("stratified" in name for name in definition.all_policies)
            if stratified and definition.layout == "lattice":
                raise InputError("policies: a lattice has no clusters to stratify by")
            if definition.published is not None:
                with about(source := Path(path).parent / definition.published):
                    published = _read_figures(source, definition)
        return cls(definition, published)

    @property
    def instances(self) -> int:
        """The number of instances that the file asks for."""
        return self._definition.instances

    def instance(self, index: int) -> Network:
        """Draw one of the study's networks. The same index always gives the same network.

        Parameters
        ----------
        index : int
            The instance's number, counted from 0.

        Returns
        -------
        Network
            The model that `run_study` uses for that instance.

        Raises
        ------
        InputError
            If ``index`` is not a whole number from 0.

        Examples
        --------
        >>> import mdpsolve
        >>> with open("study.toml", "w") as file:
        ...     print('layout = "two-clusters"', file=file)
        ...     print('policies = ["1-stop"]', file=file)
        ...     print("instances = 2", file=file)
        ...     print("steps = 2000", file=file)
        ...     print("optimum = { max_demand_points = 0 }", file=file)
        >>> study = mdpsolve.Study.load("study.toml")
        >>> study.instance(0).is_stable
        True
        """
        return draw(self._definition, whole(index, "the instance's index")).network

    def __repr__(self) -> str:
        return f"Study(layout={self._definition.layout!r}, instances={self.instances})"


def contents(study: Study) -> tuple[Definition, dict[str, Published]]:
    """The internal interface of a study: its definition, and the published tables."""
    return study._definition, study._published  # noqa: SLF001
