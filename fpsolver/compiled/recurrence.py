"""The compiled loops over the time steps of a block of paths."""

from fpsolver.compiled.interpreter import Code, interpret
from fpsolver.compiled.linking import Stack, Table, Vector, linked


@linked
def march(code: Code, mesh: Table, normals: Stack, block: Table, tape: Stack, registers: Vector) -> None:
    """Take a step for each row of the mesh, in place. A `tape` keeps the block before each step."""
    for s in range(len(mesh)):
        if len(tape):
            for row in range(len(block)):
                kept = tape[s, row]
                now = block[row]
                for path in range(len(now)):
                    kept[path] = now[path]
        interpret(code, mesh[s], normals[s], normals[s], block, registers, registers, 0, block.shape[1])


@linked
def march_back(
    code: Code,
    mesh: Table,
    normals: Stack,
    tape: Stack,
    sources: Stack,
    adjoint: Table,
    gradients: Table,
    registers: Vector,
) -> None:
    """Carry the adjoint of a block back in place. Each step adds to its own row of `gradients`.

    If there are `sources`, the adjoint gains one of them at the end of each step.
    """
    for s in range(len(mesh) - 1, -1, -1):
        for row in range(len(adjoint) if len(sources) else 0):
            for path in range(adjoint.shape[1]):
                adjoint[row, path] += sources[s, row, path]
        interpret(code, mesh[s], normals[s], tape[s], adjoint, gradients[s], registers, 0, adjoint.shape[1])
