"""The equations on a grid: stencils, steps and error control. It knows no optimiser, sample or file."""
