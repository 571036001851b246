"""A population that reads its own law, on one grid."""
