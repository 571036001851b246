"""Where the nodes are: axes, maps, frames and boundaries."""
