"""A study on the ground: its paths, its junctions and the streets around them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.coordinates import to_degrees
from ptsjax.inputs.geojson import read_drawing
from ptsjax.inputs.streets_file import Street, Streets, read_streets
from ptsjax.inputs.study import Study
from ptsjax.inputs.study_file import find_files
from ptsjax.movement import Floats
from ptsjax.report.ground import Course, Plane, trace
from ptsjax.report.junctions import Junction, Member, find_junctions
from ptsjax.report.map_data import streets_near


class District:
    """Without paths it has no plane, and only the junctions that the study names."""

    def __init__(self, study: Study) -> None:
        self._study = study
        laid = [study.approaches[index] for index in sorted(study.approaches)]
        # In degrees wherever the study's coordinates can be made so. The run-out is no path.
        self.paths: list[Floats] = [each.vertices[:-1] / each.scale + each.origin for each in laid]
        self.bars: list[Floats] = [each.origin for each in laid]
        self.plane = (
            Plane.around(np.array(self.bars), laid[0].geographic, laid[0].scale[0])
            if laid
            else None
        )
        self.members = [
            Member(keys.id, keys.intersection, keys.approach, keys.turn, self._course(at))
            for at, keys in enumerate(study.movements)
        ]
        self.junctions: list[Junction] = find_junctions(self.members)

    def _course(self, at: int) -> Course | None:
        if not self.plane:
            return None
        return trace(self.plane.metres(self.paths[at]), self.plane.metres(self.bars[at]))

    @cached_property
    def _file(self) -> tuple[Streets, str | None]:
        """The streets as they were given, or why there are none."""
        study = self._study
        if not study.keys.streets or not self.plane:
            return Streets(), None
        try:
            return read_streets(find_files(study.keys.streets, study.folder, "streets")[0]), None
        except InputError as error:
            return Streets(), str(error)

    @property
    def attribution(self) -> str | None:
        return self._file[0].attribution

    def streets(self) -> tuple[list[Street], str | None]:
        """Those near the paths, in metres; and what is wrong with their file, if anything."""
        (streets, fault), name = self._file, self._study.keys.streets
        if not name or not self.plane:
            return [], None
        try:
            lines = self._in_degrees(streets).lines if self.plane.geographic else streets.lines
        except InputError as error:
            lines, fault = [], str(error)
        paths = self.plane.metres(np.vstack(self.paths))
        near = streets_near(lines, self.plane, paths)
        if not near:
            cause = "its lines lie far from the paths" if lines else "it has no lines"
            hint = " Give them the paths' coordinates." if lines else ""
            return [], f"The map shows the paths as streets. {fault or f'{name}: {cause}.{hint}'}"
        lost = f"{name}: {streets.unreadable:,} of its lines could not be read, and are not drawn."
        return near, lost if streets.unreadable else None

    def _in_degrees(self, streets: Streets) -> Streets:
        """Paths in a known projection were laid in degrees, and the streets follow them."""
        if all(np.abs(street.points).max() <= 180 for street in streets.lines[:100]):
            return streets
        keys, folder = self._study.keys, self._study.folder
        crs = streets.crs or keys.crs
        if not crs and keys.geometry:
            crs = read_drawing(find_files(keys.geometry, folder, "geometry")[0]).crs
        if not crs or not (convert := to_degrees(crs, str(keys.streets))):
            return streets
        lines = [
            street._replace(points=np.column_stack(convert(*street.points.T)))
            for street in streets.lines
        ]
        return replace(streets, lines=[each for each in lines if np.isfinite(each.points).all()])
