"""`find_mesh`: the edges from which a traced call can start."""

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.units import on_host
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.integration.meshes.meshing import FoundMesh
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.likelihood.kind import bind
from jaxgrad.numerics.precision import precise, tracing
from jaxgrad.observations.rows import Observations


@precise
def find_mesh(model: Hazard, data: Observations) -> FoundMesh:
    """The edges between which the model's laws are smooth over these data, to pass as `panels` to a traced call.

    That call then starts from these edges instead of a fine grid. It is far quicker where a law differs by row, and
    copes with more jumps and waves. It still checks each integral, and gives NaN if the laws have changed too much.
    """
    if tracing():
        raise TypeError("find_mesh needs concrete values. Call it before jit, vmap or grad, and pass on its result.")
    require_hazard(model)
    model, data = bind(model, data)
    flat = flatten(model)
    return PackedLives(flat, on_host(data), together=True).found_mesh(flat.free)
